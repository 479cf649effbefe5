#pragma once

#include <functional>
#include <map>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "fs/manager/cluster/sessions.h"
#include "volume/protocol/catalog.h"

namespace abacus::catalog {

// Who holds which inode. It lives in memory only: after a restart the nodes reclaim what they hold,
// and nothing is granted until all have done so or expired.
class LeaseTable {
 public:
  // `onUnused` is told of each inode that is no longer leased, open or wanted anywhere.
  LeaseTable(Clock& clock, Sessions& sessions, std::function<void(InodeId)> onUnused)
      : clock_(clock), sessions_(sessions), onUnused_(std::move(onUnused)) {}

  Lease held(SessionId session, InodeId inode) const;
  bool inUse(InodeId inode) const { return inodes_.contains(inode); }
  // These two also count inodes that the session has open without a lease.
  bool holds(SessionId session, InodeId inode) const;
  size_t countHeld(SessionId session) const;
  // Whether the session could have the lease now, without overtaking anyone who waits.
  bool available(SessionId session, InodeId inode, Lease lease) const;

  // Waits its turn and recalls what conflicts, then runs `grant` while the lease is available.
  // Gives up with ENOTCONN if `caller` closes.
  Task<Status> whenAvailable(Caller caller, InodeId inode, Lease lease,
                             std::function<Status()> grant);
  // Records a lease that is available, and returns the id to tell the node.
  GrantId grant(SessionId session, InodeId inode, Lease lease);
  // Records the lease that comes with creating an inode, which the node knows without being told.
  void grantToCreator(SessionId session, InodeId inode);

  void release(SessionId session, const Holding& kept);
  // Replaces all that the session holds. Fails if any of it has been given to another.
  Status reclaim(SessionId session, const std::vector<Holding>& held);

 private:
  struct Holder {
    SessionId session{};
    Lease lease = Lease::kNone;
    // The strongest lease that the recalls sent so far let this holder keep.
    Lease recalledTo = Lease::kExclusive;
    bool open = false;
    GrantId id{};
  };

  struct Queue {
    Semaphore turn;
    WaitList released;
    size_t length = 0;
  };

  struct State {
    std::vector<Holder> holders;
    std::unique_ptr<Queue> queue;
  };

  Holder& holder(SessionId session, InodeId inode);
  bool conflicts(SessionId session, InodeId inode, Lease lease) const;
  void recallConflicts(SessionId session, InodeId inode, Lease lease);
  void expelObstinate(SessionId session, InodeId inode, Lease lease, Duration waited);
  void remove(SessionId session, InodeId inode);
  void forgetIfUnused(InodeId inode);

  Clock& clock_;
  Sessions& sessions_;
  std::function<void(InodeId)> onUnused_;
  std::unordered_map<InodeId, State> inodes_;
  std::map<SessionId, std::unordered_set<InodeId>> bySession_;
  uint64_t lastGrant_ = 0;
};

}  // namespace abacus::catalog
