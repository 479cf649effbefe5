#pragma once

#include <set>
#include <string>

#include "fs/client/client.h"
#include "rpc/system/workers.h"

namespace abacus::fuse {

// When another client moves a directory, the kernel moves its cached entry at the next lookup. That
// needs the kernel's rename lock, so a lookup that is itself part of a rename fails with ESTALE,
// and the kernel retries only once. A helper thread therefore looks the directory up (a "visit")
// before that retry.
class MovedDirectories {
 public:
  MovedDirectories(SystemLoop& loop, Client& client, std::string mountpoint);

  // `thread` has just been told of the directory under a new parent.
  void notice(InodeId directory, pid_t thread);
  // Whether the thread's next request should first wait for untilCaughtUp().
  bool isBehind(pid_t thread) const { return behind_.contains(thread); }
  Task<> untilCaughtUp(pid_t thread);
  // Stops. The kernel's requests must still be answered until this returns.
  Task<> drain();

 private:
  Task<> visit(std::string path, pid_t thread);

  Client& client_;
  std::string mountpoint_;
  std::multiset<pid_t> behind_;
  WaitList caughtUp_;
  bool draining_ = false;
  Workers visitor_;
  TaskGroup visits_;
};

}  // namespace abacus::fuse
