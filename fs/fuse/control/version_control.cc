#include "fs/fuse/control/version_control.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "fs/fuse/control/control.h"
#include "rpc/task/text.h"

namespace abacus::control {

Result<Directory> Directory::open(const std::string& path) {
  Descriptor descriptor = TRY(openPath(path, O_RDONLY | O_DIRECTORY));
  struct stat found {};
  if (fstat(descriptor.get(), &found) != 0) return systemError(path);
  return Directory(path, std::move(descriptor), found.st_dev, InodeId{found.st_ino});
}

Status Directory::checkSameMount(const Directory& other) const {
  if (device_ == other.device_) return Done{};
  for (const std::string& path : {path_, other.path_}) TRY(status(path));
  return Error{EXDEV, concat(path_, " and ", other.path_, " are not in the same mount")};
}

Result<std::string> Directory::ask(std::string_view verb, std::string_view body) const {
  const std::string request = concat(verb, '\0', body);
  const auto packet = std::make_unique<FilterPacket>();
  if (request.size() > packet->data.size())
    return Error{ENAMETOOLONG, concat(path_, ": a name or path is too long")};
  packet->size = static_cast<uint16_t>(request.copy(packet->data.data(), request.size()));
  std::string reply;
  for (unsigned command = kAskVersions; packet->finished == 0; command = kReadVersions) {
    if (ioctl(descriptor_.get(), command, packet.get()) != 0) {
      const Error failure = systemError(path_);
      TRY(status(path_));  // it knows why a path may not answer
      if (failure.code != ENOTTY) return failure;
      return Error{ENOTTY,
                   concat(path_, " is mounted by an older release; mount it with this program")};
    }
    reply.append(packet->data.data(), std::min<size_t>(packet->size, packet->data.size()));
    if (packet->error != 0) return Error{packet->error, concat(path_, ": ", reply)};
  }
  return reply;
}

}  // namespace abacus::control
