#pragma once

#include <list>
#include <map>

#include "fs/manager/cluster/authorizer.h"
#include "fs/manager/cluster/sessions.h"
#include "volume/protocol/locks.h"

namespace abacus::catalog {

// The volume's file locks. Like leases they live in memory, are reclaimed after a restart and end
// with their session.
class LockService final : private Sessions::Observer {
 public:
  LockService(Endpoint& endpoint, Sessions& sessions, const Authorizer& authorizer);

  Answer<SetLock> handle(Caller caller, SetLock request);
  Answer<TestLock> handle(Caller caller, TestLock request);
  Answer<AwaitLock> handle(Caller caller, AwaitLock request);
  Status handle(const Caller& caller, AbandonWait request);
  Answer<ReclaimLocks> handle(Caller caller, ReclaimLocks request);

 private:
  struct Wait {
    InodeLock wanted;
    bool abandoned = false;
    WaitList changed;
  };

  void onSessionEnded(SessionId session, Batch& batch) override;
  // Fills in the owner's session.
  Status vet(const Caller& caller, InodeLock& wanted, bool taking) const;
  const FileLock* blocker(const InodeLock& wanted);
  bool wouldExceedLimit(const Caller& caller, const InodeLock& wanted);
  bool wouldDeadlock(const InodeLock& wanted);
  void apply(InodeId inode, const FileLock& lock);
  void dropSession(SessionId session);

  Clock& clock_;
  Sessions& sessions_;
  const Authorizer& authorizer_;
  std::map<InodeId, LockSet> files_;
  std::map<SessionId, size_t> counts_;
  std::list<Wait> waits_;
};

}  // namespace abacus::catalog
