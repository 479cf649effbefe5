#pragma once

#include <functional>
#include <map>
#include <optional>

#include "objects/catalog/lock_protocol.h"
#include "objects/catalog/manager_link.h"

namespace abacus {

// A client's file locks. The catalog decides; this keeps a copy to reclaim them from, and to know
// when a close has nothing to release.
class Locks final : private ManagerLink::Observer {
 public:
  // `onLost` is told of each file whose locks ended with the session.
  Locks(ManagerLink& link, std::function<void(InodeId)> onLost);

  // EAGAIN if another lock is in the way.
  Task<Status> set(InodeId inode, FileLock lock);
  // What is in the way, if anything. Its pid is 0 if it is on another client.
  Task<Result<std::optional<FileLock>>> test(InodeId inode, FileLock lock);
  // Returns when set() is worth trying again. Safe to cancel.
  Task<Status> await(InodeId inode, FileLock lock);
  Task<Status> releaseAll(InodeId inode, uint64_t owner, LockFamily family);

 private:
  Task<Status> onAttached(Connection& manager) override;
  void onSessionLost() override;

  ManagerLink& link_;
  std::function<void(InodeId)> onLost_;
  std::map<InodeId, LockSet> held_;
};

}  // namespace abacus
