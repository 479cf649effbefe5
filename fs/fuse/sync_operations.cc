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

// The other inodes of a change are committed with the one that its request names. A change that was
// made on a server is durable already.
Task<Status> Adaptor::syncChange(Call& call) {
  call.exit = Exit::kFinish;
  const std::shared_ptr<LeasedInode> inode = client_.metadata().known(call.inode);
  if (!inode) co_return Done{};
  co_return co_await client_.metadata().writeBack().untilDurable(inode);
}

}  // namespace abacus::fuse
