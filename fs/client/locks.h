#pragma once

#include <functional>
#include <map>
#include <optional>

#include "volume/node/manager_session.h"
#include "volume/protocol/locks.h"

namespace abacus {

// A client's file locks. The catalog decides; this keeps a copy to reclaim them from, and to know
// when a close has nothing to release.
class Locks final : private ManagerSession::Observer {
 public:
  // `onLost` is told of each file whose locks ended with the session.
  Locks(ManagerSession& session, std::function<void(InodeId, SessionId)> onLost);

  // EAGAIN if another lock is in the way. If by then `abandoned` says that the caller has stopped
  // waiting, and so does not know what it has gained, that is given back.
  Task<Status> set(InodeId inode, FileLock lock, std::function<bool()> abandoned = nullptr);
  // The session that this client's locks on the file depend on, or none if it has no locks there.
  SessionId lockedUnder(InodeId inode) const {
    return held_.contains(inode) ? session_.id() : SessionId{};
  }
  // What is in the way, if anything. Its pid is 0 if it is on another client.
  Task<Result<std::optional<FileLock>>> test(InodeId inode, FileLock lock);
  // Returns when set() is worth trying again. Safe to cancel.
  Task<Status> await(InodeId inode, FileLock lock);
  Task<Status> releaseAll(InodeId inode, uint64_t owner, LockFamily family);

 private:
  Task<Status> onAttached(Connection& manager) override;
  void onSessionLost() override;

  Task<Status> send(InodeId inode, FileLock lock);
  // The requests that take back what `lock` would add.
  std::vector<FileLock> undoing(InodeId inode, const FileLock& lock) const;

  ManagerSession& session_;
  std::function<void(InodeId, SessionId)> onLost_;
  SessionId heldUnder_{};
  std::map<InodeId, LockSet> held_;
  // One change to a file's locks at a time.
  std::map<InodeId, Semaphore> turns_;
  // Waits for locks get only a quarter of the connection's calls, so that unlocking is never stuck
  // behind them.
  Semaphore waits_{kMaxCallsInFlight / 4};
};

}  // namespace abacus
