#include <algorithm>
#include <cstring>

#include "fs/client/warm.h"
#include "fs/fuse/adaptor.h"
#include "fs/fuse/control/version_control.h"

namespace abacus::fuse {
namespace {

Task<Result<filter::Output>> warmFrom(Client& client, InodeId file, std::string encoded) {
  const uint64_t offset = CO_TRY(decodeRecord<uint64_t>(encoded));
  const Warmed warmed = CO_TRY(co_await warmStep(client.node(), file, offset));
  filter::Output output;
  output.records = warmed.fetchedBytes;
  output.position = warmed.offset;
  output.finished = warmed.finished;
  co_return output;
}

}  // namespace

void Adaptor::addFilterOperations(fuse_lowlevel_ops& table) {
  table.ioctl = [](fuse_req_t request, fuse_ino_t inode, unsigned command, void* /*argument*/,
                   fuse_file_info* info, unsigned flags, const void* input, size_t inputBytes,
                   size_t /*outputBytes*/) {
    control::FilterPacket packet;
    const bool directory = (flags & FUSE_IOCTL_DIR) != 0;
    const bool asks = directory ? command == control::kAskVersions
                                : command == control::kStartFilter ||
                                      command == control::kMakeView || command == control::kWarm;
    const bool hasInput = asks && inputBytes == sizeof packet;
    if (!hasInput && command != (directory ? control::kReadVersions : control::kReadFilter)) {
      fuse_reply_err(request, ENOTTY);
      return;
    }
    if (hasInput) std::memcpy(&packet, input, sizeof packet);
    std::string body(packet.data.data(), std::min<size_t>(packet.size, packet.data.size()));
    if (directory) {
      return run(request, inode, Exit::kFinish, &Adaptor::controlVersions,
                 of(request).directories_.at(info->fh), command, std::move(body));
    }
    run(request, inode, Exit::kFinish, &Adaptor::controlFilter, fileOf(request, info), command,
        std::move(body));
  };
}

// A failure goes in the packet, since an errno could not say what is wrong with a filter.
Task<Status> Adaptor::controlFilter(Call& call, FileRef handle, unsigned command,
                                    std::string encoded) {
  const int access = handle->flags & O_ACCMODE;
  if (access != O_RDONLY && access != O_RDWR) co_return Error{EBADF};
  Result<filter::Output> output = filter::Output{};
  if (command == control::kMakeView) {
    const Status made = co_await makeView(call, std::move(encoded));
    if (!made) output = made.error();
  } else if (command == control::kWarm) {
    output = co_await warmFrom(client_, handle->file->id(), std::move(encoded));
  } else {
    output = co_await readFilter(handle, command, std::move(encoded));
  }
  replyPacket(call, output.code(),
              output ? *output : filter::Output{.data = Bytes::copyOf(output.error().describe())});
  co_return Done{};
}

void Adaptor::replyPacket(Call& call, int error, const filter::Output& output) {
  const auto packet = std::make_unique<control::FilterPacket>();
  const Chain data = output.data.slice(0, packet->data.size());
  data.copyTo(packet->data.data());
  packet->size = static_cast<uint16_t>(data.size());
  packet->error = error;
  packet->records = output.records;
  packet->position = output.position;
  packet->finished = output.finished ? 1 : 0;
  const size_t used = offsetof(control::FilterPacket, data) + data.size();
  call.reply([&](fuse_req_t request) { return fuse_reply_ioctl(request, 0, packet.get(), used); });
}

Task<Result<filter::Output>> Adaptor::readFilter(FileRef handle, unsigned command,
                                                 std::string encoded) {
  if (command == control::kStartFilter) {
    handle->filtered.reset();
    auto specs = CO_TRY(decodeRecord<std::vector<filter::Spec>>(encoded));
    handle->filtered = CO_TRY(co_await handle->file->openFilters(std::move(specs)));
  }
  const std::shared_ptr<FilterStream> stream = handle->filtered;
  if (!stream) co_return Error{EINVAL, "no filter has been started"};
  co_return co_await stream->next(sizeof(control::FilterPacket::data));
}

Task<Status> Adaptor::makeView(Call& call, std::string encoded) {
  control::ViewRequest request = CO_TRY(decodeRecord<control::ViewRequest>(encoded));
  const std::string path = client_.names().pathOf(call.inode);
  const ViewDefinition view{.directory = client_.names().parentOf(call.inode),
                            .name = path.substr(path.rfind('/') + 1),
                            .filters = std::move(request.filters),
                            .maker = call.user()};
  const Result<directory::Found> named = co_await client_.lookup(view.directory, view.name);
  if (!named || named->inode != call.inode) {
    co_return Error{ESTALE, "the source was renamed or removed meanwhile"};
  }
  if (!request.file) co_return co_await client_.checkView(view);

  // That it is open for writing shows that the kernel allows changes to it.
  const auto writesIt = [&](const auto& each) {
    return each.second->file->id() == *request.file && (each.second->flags & O_ACCMODE) != O_RDONLY;
  };
  if (std::none_of(files_.begin(), files_.end(), writesIt)) co_return Error{EBADF};
  co_return co_await client_.defineView(*request.file, view);
}

}  // namespace abacus::fuse
