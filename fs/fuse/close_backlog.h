#pragma once

#include "fs/client/client.h"

namespace abacus::fuse {

// Bounds the data of closed files that is not yet durable. The kernel tells a FUSE filesystem of an
// unmount only afterwards, so this is the most that `fusermount3 -u` or umount(2) can leave behind.
class CloseBacklog {
 public:
  explicit CloseBacklog(Client& client) : client_(client) {}

  // Takes on `bytes` that were written to a file which is being closed. False if there is no room,
  // and the file must be synced instead. So a close never waits for another file's sake.
  bool admit(uint64_t bytes);

 private:
  uint64_t limitBytes() const;
  Task<> clear();

  Client& client_;
  uint64_t bytes_ = 0;
  WaitList halfFull_;
  TaskGroup clearing_;
};

}  // namespace abacus::fuse
