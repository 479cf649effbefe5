#include "fs/fuse/moved_directories.h"

#include <fcntl.h>

namespace abacus::fuse {
namespace {

// How long a thread waits for a visit. It may itself hold a lock that the visit needs.
constexpr Duration kVisitPatience = 200ms;
constexpr size_t kMostVisits = 64;

}  // namespace

MovedDirectories::MovedDirectories(SystemLoop& loop, Client& client, std::string mountpoint)
    : client_(client), mountpoint_(std::move(mountpoint)), visitor_(loop, 1) {}

void MovedDirectories::notice(InodeId directory, pid_t thread) {
  if (draining_ || behind_.size() >= kMostVisits) return;
  behind_.insert(thread);
  visits_.spawnUncharged(visit(mountpoint_ + client_.names().pathOf(directory), thread));
}

Task<> MovedDirectories::visit(std::string path, pid_t thread) {
  std::function<void()> look = [path = std::move(path)] {
    struct statx ignored {};
    statx(AT_FDCWD, path.c_str(), AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC, 0,
          &ignored);
  };
  co_await visitor_.run(std::move(look));
  behind_.erase(behind_.find(thread));
  caughtUp_.wakeAll();
}

Task<> MovedDirectories::untilCaughtUp(pid_t thread) {
  const Instant deadline = client_.clock().now() + kVisitPatience;
  while (isBehind(thread)) {
    if (!co_await caughtUp_.waitUntil(client_.clock(), deadline)) break;
  }
}

Task<> MovedDirectories::drain() {
  draining_ = true;
  return visits_.join();
}

}  // namespace abacus::fuse
