#include <unistd.h>

#include <charconv>

#include "fs/control_protocol.h"
#include "fs/fuse/adaptor.h"
#include "rpc/text.h"

namespace abacus::fuse {
namespace {

bool ownsMount(const Call& call) { return call.caller.uid == 0 || call.caller.uid == getuid(); }

}  // namespace

Status Adaptor::replyStatus(Call& call, std::string_view part, size_t room) {
  const size_t dot = part.find('.');
  size_t offset = 0;
  if (dot == std::string_view::npos ||
      std::from_chars(part.data() + dot + 1, part.data() + part.size(), offset).ec != std::errc()) {
    return Error{EINVAL};
  }
  const std::string key = concat(call.caller.uid, ' ', part.substr(0, dot));
  if (offset == 0) {
    StatusReport report = ownsMount(call) ? session_.status() : session_.status(call.caller.uid);
    report.pid = getpid();
    const std::string path = session_.names().pathOf(call.inode);
    const auto elsewhere = [&](const auto& each) { return !isWithin(each.path, path); };
    std::erase_if(report.objects, elsewhere);
    std::erase_if(report.migrations, elsewhere);
    statusSnapshots_[key] = encodeRecord(report);
  }
  const std::string* snapshot = statusSnapshots_.find(key);
  if (snapshot == nullptr || offset > snapshot->size()) return Error{EAGAIN};
  const std::string value = snapshot->substr(offset, control::kStatusPartBytes);
  if (value.size() < control::kStatusPartBytes) statusSnapshots_.erase(key);
  return replyValue(call, value, room);
}

Task<Status> Adaptor::pin(Call& call, std::string encoded) {
  if (!ownsMount(call)) co_return Error{EPERM};
  Result<Pin> request = decodeRecord<Pin>(encoded);
  if (!request) co_return Error{EINVAL};
  request->path = session_.names().pathOf(call.inode);
  co_return co_await session_.pin(request.take());
}

}  // namespace abacus::fuse
