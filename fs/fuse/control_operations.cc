#include <unistd.h>

#include <charconv>
#include <cstring>

#include "fs/control_protocol.h"
#include "fs/fuse/adaptor.h"
#include "rpc/text.h"

namespace abacus::fuse {
namespace {

bool ownsMount(const Call& call) { return call.caller.uid == 0 || call.caller.uid == getuid(); }

}  // namespace

void Adaptor::addControlOperations(fuse_lowlevel_ops& table) {
  table.ioctl = [](fuse_req_t request, fuse_ino_t inode, unsigned command, void* /*argument*/,
                   fuse_file_info* info, unsigned flags, const void* input, size_t inputBytes,
                   size_t /*outputBytes*/) {
    control::FilterPacket packet;
    std::optional<std::string> spec;
    if (command == control::kStartFilter && inputBytes == sizeof packet) {
      std::memcpy(&packet, input, sizeof packet);
      spec.emplace(packet.data.data(), std::min<size_t>(packet.size, packet.data.size()));
    }
    if ((flags & FUSE_IOCTL_DIR) != 0 || (!spec && command != control::kReadFilter)) {
      fuse_reply_err(request, ENOTTY);
      return;
    }
    run(request, inode, Exit::kFinish, &Adaptor::runFilter, fileOf(request, info), std::move(spec));
  };
}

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

Task<Status> Adaptor::fillFilter(FileHandle& handle, std::optional<std::string> spec) {
  if (spec) {
    handle.filter.reset();
    handle.filtered = {};
    filter::Spec decoded = CO_TRY(decodeRecord<filter::Spec>(*spec));
    auto stack = CO_TRY(co_await handle.file->openFilter(std::move(decoded)));
    handle.filter.emplace(std::move(stack));
  }
  if (!handle.filter) co_return Error{EINVAL, "no filter has been started"};
  if (handle.filtered.data.empty() && !handle.filtered.finished) {
    handle.filtered = CO_TRY(co_await (*handle.filter)->call(filter::Next{}));
  }
  co_return Done{};
}

Task<Status> Adaptor::runFilter(Call& call, FileRef handle, std::optional<std::string> spec) {
  const int access = handle->flags & O_ACCMODE;
  if (access != O_RDONLY && access != O_RDWR) co_return Error{EBADF};
  const auto turn = co_await handle->filterTurn.acquire();
  const Status filled = co_await fillFilter(*handle, std::move(spec));

  const auto packet = std::make_unique<control::FilterPacket>();
  Chain& pending = handle->filtered.data;
  Chain part = filled ? pending : Bytes::copyOf(filled.error().describe());
  part = part.slice(0, packet->data.size());
  if (filled) pending = pending.slice(part.size());
  part.copyTo(packet->data.data());
  packet->records = handle->filtered.records;
  packet->error = filled.code();
  packet->size = static_cast<uint16_t>(part.size());
  packet->finished = handle->filtered.finished && pending.empty() ? 1 : 0;
  const size_t used = offsetof(control::FilterPacket, data) + part.size();
  call.reply([&](fuse_req_t request) { return fuse_reply_ioctl(request, 0, packet.get(), used); });
  co_return Done{};
}

}  // namespace abacus::fuse
