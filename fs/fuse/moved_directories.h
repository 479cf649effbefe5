#pragma once

#include <set>
#include <string>

#include "fs/client/client.h"
#include "rpc/system/workers.h"

namespace abacus::fuse {

// When another client moves a directory, the kernel moves its own copy at the next lookup. If that
// lookup is part of a rename, the rename holds the lock which this needs, and fails with ESTALE
// after one more try. So another thread looks the directory up in between.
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
