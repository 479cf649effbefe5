#include "rpc/system/tls_network.h"

#include <unistd.h>

#include <array>
#include <climits>
#include <deque>

#include "rpc/system/address.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

constexpr Duration kHandshakeDeadline = 5s;
constexpr size_t kMostHandshakes = 256;
// After running out of descriptors or memory.
constexpr Duration kAcceptPause = 100ms;
constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

class TlsListener final : public Listener {
 public:
  TlsListener(SystemLoop& loop, TlsContext& tls, Descriptor socket, std::string address,
              const std::function<void(const std::string&)>& onStranger)
      : loop_(loop),
        tls_(tls),
        socket_(std::move(socket)),
        watch_(loop.watch(socket_.get())),
        address_(std::move(address)),
        onStranger_(onStranger) {
    tasks_.spawnUncharged(acceptSockets());
  }

  const std::string& address() const override { return address_; }

  Task<std::unique_ptr<Stream>> accept() override {
    while (admitted_.empty()) co_await arrived_.wait();
    std::unique_ptr<Stream> stream = std::move(admitted_.front().stream);
    admitted_.pop_front();
    co_return std::move(stream);
  }

 private:
  struct Admitted {
    std::unique_ptr<Stream> stream;
    Semaphore::Permit slot;
  };

  Task<> acceptSockets() {
    for (;;) {
      auto slot = co_await slots_.acquire();
      SocketAddress from;
      Descriptor peer(accept4(socket_.get(), from.raw(), &from.size, kSocketFlags));
      if (peer) {
        tasks_.spawn(admit(std::move(peer), from.numeric().text(), std::move(slot)));
        co_await yield();
      } else if (errno == EAGAIN) {
        co_await watch_->readable();
      } else if (errno != ECONNABORTED) {
        logWarning(systemError("cannot accept a connection").message);
        co_await loop_.sleep(kAcceptPause);
      }
    }
  }

  Task<> admit(Descriptor peer, std::string from, Semaphore::Permit slot) {
    auto handshake = tls_.secure(std::move(peer), TlsContext::Side::kListener, from);
    auto stream = co_await within(loop_, kHandshakeDeadline, std::move(handshake));
    if (!stream || !stream->ok()) {
      logDebug("refused ", from, ": ", stream ? stream->error().describe() : "too slow");
      if (stream && stream->code() == EACCES) onStranger_(from);
      co_return;
    }
    admitted_.push_back({stream->take(), std::move(slot)});
    arrived_.wakeAll();
  }

  SystemLoop& loop_;
  TlsContext& tls_;
  Descriptor socket_;
  std::unique_ptr<SystemLoop::Watch> watch_;
  std::string address_;
  const std::function<void(const std::string&)>& onStranger_;
  Semaphore slots_{kMostHandshakes};
  std::deque<Admitted> admitted_;
  WaitList arrived_;
  TaskGroup tasks_;
};

Task<Result<std::vector<SocketAddress>>> resolveOn(Workers& workers, Address address) {
  using Found = Result<std::vector<SocketAddress>>;
  const auto found = std::make_shared<Found>(resolveAddress(address, Lookup::kNumericOnly));
  if (!found->ok()) {
    const auto job = [found, address] { *found = resolveAddress(address, Lookup::kMayBlock); };
    co_await workers.run(job);
  }
  co_return *found;
}

std::string machineName() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  gethostname(name.data(), HOST_NAME_MAX);
  return name.data();
}

}  // namespace

Task<Result<std::unique_ptr<Stream>>> TlsNetwork::connect(std::string address) {
  const Address parsed = CO_TRY(Address::parse(address));
  std::vector<SocketAddress> targets = CO_TRY(co_await resolveOn(resolvers_, parsed));
  Error failure;
  for (SocketAddress& target : targets) {
    Descriptor socket(::socket(target.storage.ss_family, SOCK_STREAM | kSocketFlags, 0));
    if (!socket ||
        (::connect(socket.get(), target.raw(), target.size) != 0 && errno != EINPROGRESS)) {
      failure = Error{EHOSTUNREACH, systemError("cannot reach " + address).message};
      continue;
    }
    auto stream = co_await tls_.secure(std::move(socket), TlsContext::Side::kCaller, address);
    if (stream || stream.code() == EACCES) co_return std::move(stream);
    failure = stream.error();
  }
  co_return failure;
}

Result<std::unique_ptr<Listener>> TlsNetwork::listen(const std::string& address) {
  Address name = TRY(Address::parse(address));
  std::vector<SocketAddress> candidates = TRY(resolveAddress(name, Lookup::kMayBlock));
  Error failure;
  for (SocketAddress& local : candidates) {
    Descriptor socket(::socket(local.storage.ss_family, SOCK_STREAM | kSocketFlags, 0));
    const int on = 1;
    if (!socket || setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(socket.get(), local.raw(), local.size) != 0 ||
        ::listen(socket.get(), SOMAXCONN) != 0 ||
        getsockname(socket.get(), local.raw(), &local.size) != 0) {
      failure = systemError("cannot listen on " + address);
      if (failure.code == EADDRINUSE) break;
      continue;
    }
    const Address bound = local.numeric();
    name.port = bound.port;
    if (bound.host == "0.0.0.0" || bound.host == "::") name.host = machineName();
    return std::unique_ptr<Listener>(
        std::make_unique<TlsListener>(loop_, tls_, std::move(socket), name.text(), onStranger));
  }
  return failure;
}

}  // namespace abacus
