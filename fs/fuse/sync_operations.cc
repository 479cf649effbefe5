#include <fcntl.h>

#include <algorithm>

#include "fs/fuse/adaptor.h"

// The kernel passes neither syncfs(2) nor umount(2) on to a FUSE filesystem. But the commands that
// people use for them each make one request just before: umount(8) a STATFS, and `sync -f` an open.
// The answer to that request waits until the mount's changes are durable.
namespace abacus::fuse {

// sync(1) opens its operands with exactly these flags, which spares most opens a look in /proc.
bool Adaptor::precedesSyncfs(const Call& call, int flags) {
  if ((flags & (O_ACCMODE | O_NONBLOCK | O_DIRECTORY)) != (O_RDONLY | O_NONBLOCK)) return false;
  if (!call.comesFrom("sync")) return false;
  const std::vector<std::string> arguments = call.commandLine();
  return std::any_of(arguments.begin(), arguments.end(), [](const std::string& each) {
    return each.starts_with("-f") || each.starts_with("--f");
  });
}

Task<Status> Adaptor::syncMount() {
  co_await collectWrites();
  co_await mapped_->untilMountIsFree();
  co_return co_await client_.metadata().writeBack().untilAllDurable();
}

Task<Status> Adaptor::syncChange(Call& call) {
  call.exit = Exit::kFinish;
  return client_.metadata().writeBack().untilAllDurable();
}

}  // namespace abacus::fuse
