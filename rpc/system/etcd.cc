#include "rpc/system/etcd.h"

#include <curl/curl.h>
#include <fcntl.h>

#include <array>

#include "rpc/system/etcd_json.h"
#include "rpc/system/os.h"
#include "rpc/system/workers.h"
#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// How long a call waits for one member. It is short, so that a silent member is skipped well within
// a manager's term, and doubles while no member answers in time.
constexpr Duration kLeastEtcdPatience = 1s;
constexpr Duration kMostEtcdPatience = 8s;
constexpr size_t kLeastEtcdBytesPerSecond = 128 * kKiB;
constexpr size_t kEtcdCallsAtOnce = 8;
constexpr size_t kMostEtcdReplyBytes = 32 * kMiB;
constexpr long kHttpOk = 200;
constexpr long kHttpUnauthorized = 401;
constexpr long kHttpForbidden = 403;
constexpr std::string_view kQuotaCure =
    "; free it with etcdctl's 'compact', 'defrag' and 'alarm disarm', as its root user";

// One HTTP connection, which is kept between calls, and the call that is being made on it.
struct Exchange {
  std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> curl{curl_easy_init(), curl_easy_cleanup};
  std::string url;
  std::string token;
  std::string request;
  Duration patience{};
  CURLcode code = CURLE_OK;
  long status = 0;
  std::string reply;
  std::array<char, CURL_ERROR_SIZE> problem{};

  static size_t collect(const char* data, size_t /*one*/, size_t size, void* target) {
    std::string& text = *static_cast<std::string*>(target);
    if (text.size() + size > kMostEtcdReplyBytes) return 0;
    text.append(data, size);
    return size;
  }

  void configure(const EtcdConfig& config) {
    require(curl != nullptr, "libcurl is out of memory");
    const auto setPath = [this](CURLoption option, const std::string& path) {
      if (!path.empty()) curl_easy_setopt(curl.get(), option, path.c_str());
    };
    setPath(CURLOPT_CAINFO, config.authorityPath);
    setPath(CURLOPT_SSLCERT, config.certificatePath);
    setPath(CURLOPT_SSLKEY, config.keyPath);
    if (!config.authorityPath.empty()) curl_easy_setopt(curl.get(), CURLOPT_CAPATH, nullptr);
    curl_easy_setopt(curl.get(), CURLOPT_PROXY, "");
    curl_easy_setopt(curl.get(), CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl.get(), CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl.get(), CURLOPT_ERRORBUFFER, problem.data());
    curl_easy_setopt(curl.get(), CURLOPT_WRITEFUNCTION, collect);
    curl_easy_setopt(curl.get(), CURLOPT_WRITEDATA, &reply);
  }

  // Makes the call. It blocks, so it runs on a worker thread.
  void perform() {
    curl_slist* headers = curl_slist_append(nullptr, "Expect:");
    headers = curl_slist_append(headers, "Content-Type: application/json");
    if (!token.empty()) headers = curl_slist_append(headers, ("Authorization: " + token).c_str());
    curl_easy_setopt(curl.get(), CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(curl.get(), CURLOPT_URL, url.c_str());
    curl_easy_setopt(curl.get(), CURLOPT_POSTFIELDS, request.c_str());
    curl_easy_setopt(curl.get(), CURLOPT_TIMEOUT_MS, static_cast<long>(patience / 1ms));
    problem[0] = '\0';
    code = curl_easy_perform(curl.get());
    curl_easy_getinfo(curl.get(), CURLINFO_RESPONSE_CODE, &status);
    curl_slist_free_all(headers);
  }

  Result<std::string> takeReply(const std::string& member) {
    std::string body = std::exchange(reply, {});
    request = {};
    if (code == CURLE_OK && status == kHttpOk) return body;
    const std::string where = concat("etcd at ", member, ": ");
    if (code != CURLE_OK) {
      return Error{code == CURLE_OPERATION_TIMEDOUT ? ETIMEDOUT : ENOTCONN,
                   concat(where, problem[0] != '\0' ? problem.data() : curl_easy_strerror(code))};
    }
    const std::string message = etcd::errorIn(body);
    const bool stale = status == kHttpUnauthorized || message.ends_with("auth store is old");
    const int refusal = status == kHttpForbidden ? EPERM : EIO;
    return Error{stale ? EACCES : refusal,
                 concat(where,
                        message.empty() ? concat("HTTP status ", status, ", ", body.substr(0, 200))
                                        : message,
                        message.ends_with("database space exceeded") ? kQuotaCure : "")};
  }
};

class Etcd final : public Coordinator {
 public:
  Etcd(SystemLoop& loop, EtcdConfig config, std::string login)
      : config_(std::move(config)), login_(std::move(login)), workers_(loop, kEtcdCallsAtOnce) {}

  Task<Result<Outcome>> transact(Transaction transaction) override {
    const std::string reply =
        CO_TRY(co_await call("kv/txn", etcd::formatTransaction(transaction, config_.prefix)));
    co_return etcd::parseOutcome(reply, config_.prefix);
  }

  Task<Status> compact(Revision revision) override {
    const Result<std::string> reply =
        co_await call("kv/compaction", etcd::formatCompaction(revision));
    if (reply || saysCompacted(reply)) co_return Done{};
    if (reply.code() != EPERM) co_return reply.error();
    // From 3.4.42, 3.5.28 and 3.6.9 on, only the root role may compact. A read shows whether etcd
    // has done so by itself.
    const Result<std::string> past =
        co_await call("kv/range", etcd::formatPastRead(config_.prefix, revision));
    if (saysCompacted(past)) co_return Done{};
    co_return past ? reply.error() : past.error();
  }

 private:
  static bool saysCompacted(const Result<std::string>& reply) {
    return !reply && reply.error().message.ends_with("has been compacted");
  }

  Task<Result<std::string>> call(std::string path, std::string request) {
    if (!login_.empty() && token_.empty()) {
      const std::string granted = CO_TRY(co_await post("auth/authenticate", login_, ""));
      token_ = etcd::textMember(granted, "token");
    }
    const std::string token = token_;
    Result<std::string> reply = co_await post(std::move(path), std::move(request), token);
    if (reply.code() == EACCES && token_ == token) token_.clear();
    co_return reply;
  }

  Task<Result<std::string>> post(std::string path, std::string request, std::string token) {
    const auto slot = co_await slots_.acquire();
    if (idle_.empty()) idle_.emplace_back(std::make_shared<Exchange>())->configure(config_);
    const std::shared_ptr<Exchange> exchange = idle_.back();
    idle_.pop_back();
    const size_t turn = turn_;
    const std::string& member = config_.urls[turn % config_.urls.size()];
    exchange->url = concat(member, "/v3/", path);
    exchange->request = std::move(request);
    exchange->token = std::move(token);
    const size_t rounds = std::min<size_t>(timeouts_ / config_.urls.size(), 8);
    exchange->patience = std::min(kLeastEtcdPatience * (1 << rounds), kMostEtcdPatience) +
                         1s * (exchange->request.size() / kLeastEtcdBytesPerSecond);
    const auto job = [exchange] { exchange->perform(); };
    co_await workers_.run(job);
    idle_.push_back(exchange);
    Result<std::string> reply = exchange->takeReply(member);
    if (reply) timeouts_ = 0;
    if (!reply && turn_ == turn) {
      ++turn_;
      if (reply.code() == ETIMEDOUT) ++timeouts_;
    }
    co_return reply;
  }

  const EtcdConfig config_;
  // The request that logs in, and the token that etcd gave for it. Neither may be logged.
  const std::string login_;
  std::string token_;
  // Chooses the member to ask. It rises by one when that member fails.
  size_t turn_ = 0;
  size_t timeouts_ = 0;
  std::vector<std::shared_ptr<Exchange>> idle_;
  Semaphore slots_{kEtcdCallsAtOnce};
  Workers workers_;
};

Result<std::string> loginRequest(const std::string& path) {
  if (path.empty()) return std::string();
  std::string text = TRY(readFile(path, 4 * kKiB));
  if (text.starts_with("\xEF\xBB\xBF")) text.erase(0, 3);
  text.erase(text.find_last_not_of("\r\n") + 1);
  const size_t colon = text.find(':');
  if (colon == std::string::npos) return Error{EINVAL, concat(path, " should hold NAME:PASSWORD")};
  if (!isUtf8(text)) return Error{EINVAL, concat(path, " is not UTF-8, which etcd's logins are")};
  return etcd::formatLogin(text.substr(0, colon), text.substr(colon + 1));
}

}  // namespace

Result<std::unique_ptr<Coordinator>> openEtcd(SystemLoop& loop, EtcdConfig config) {
  for (const std::string& path : {config.authorityPath, config.certificatePath, config.keyPath}) {
    if (!path.empty()) TRY(openPath(path, O_RDONLY));
  }
  std::string login = TRY(loginRequest(config.loginPath));
  if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK) return Error{EIO, "cannot start libcurl"};
  return std::unique_ptr<Coordinator>(
      std::make_unique<Etcd>(loop, std::move(config), std::move(login)));
}

}  // namespace abacus
