#include <unistd.h>

#include "fs/fuse/adaptor.h"
#include "fs/fuse/control/protocol.h"
#include "rpc/task/text.h"

namespace abacus::fuse {
namespace {

constexpr Duration kSurveyPatience = 5s;

void keepWithin(ClientReport& report, const std::string& path) {
  const auto elsewhere = [&](const auto& each) { return !isWithin(each.path, path); };
  std::erase_if(report.objects, elsewhere);
  std::erase_if(report.migrations, elsewhere);
}

}  // namespace

Task<Result<StatusReport>> Adaptor::takeStatus(Call& call, control::Scope scope) {
  const auto user = call.ownsMount() ? std::nullopt : std::optional<uint32_t>(call.caller.uid);
  std::vector<ClientReport> others;
  if (scope == control::Scope::kVolume) {
    if (user) co_return Error{EPERM};
    const survey::Gather request;
    auto gathered =
        co_await within(client_.clock(), kSurveyPatience, client_.node().session.call(request));
    if (!gathered || !gathered->ok()) co_return Error{EHOSTUNREACH};
    others = gathered->take();
  }
  StatusReport report = client_.status(user);
  report.pid = getpid();
  report.others = std::move(others);
  const std::string path = client_.names().pathOf(call.inode);
  if (scope == control::Scope::kExplained) report.stacks = client_.stacks().explain(path, user);
  keepWithin(report.own, path);
  for (ClientReport& other : report.others) keepWithin(other, path);
  co_return report;
}

Task<Status> Adaptor::replyStatus(Call& call, std::string part, size_t room) {
  const std::vector<std::string> fields = split(part, '.');
  if (fields.size() != 3) co_return Error{EINVAL};
  const uint64_t offset = CO_TRY(parseNumber(fields[1]));
  const uint64_t scope = CO_TRY(parseNumber(fields[2]));
  const std::string key = concat(call.caller.uid, ' ', fields[0]);
  if (offset == 0) {
    const StatusReport report =
        CO_TRY(co_await takeStatus(call, static_cast<control::Scope>(scope)));
    statusSnapshots_[key] = encodeRecord(report);
  }
  const std::string* snapshot = statusSnapshots_.find(key);
  if (snapshot == nullptr || offset > snapshot->size()) co_return Error{EAGAIN};
  const std::string value = snapshot->substr(offset, control::kStatusPartBytes);
  if (value.size() < control::kStatusPartBytes) statusSnapshots_.erase(key);
  co_return replyValue(call, value, room);
}

Task<Status> Adaptor::pin(Call& call, std::string encoded) {
  if (!call.ownsMount()) co_return Error{EPERM};
  Result<Pin> request = decodeRecord<Pin>(encoded);
  if (!request) co_return Error{EINVAL};
  request->path = client_.names().pathOf(call.inode);
  co_return co_await client_.pin(request.take());
}

}  // namespace abacus::fuse
