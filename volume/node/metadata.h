#pragma once

#include <deque>
#include <map>
#include <memory>
#include <set>
#include <unordered_map>
#include <vector>

#include "volume/node/leased_inode.h"
#include "volume/node/manager_session.h"
#include "volume/node/write_back.h"

namespace abacus {

// One node's leases and the metadata cached under them, shared by all the objects that run there.
// It asks for leases, answers recalls, and gives up the least recently used to stay within its
// limit.
class Metadata final : private ManagerSession::Observer {
 public:
  // For a console that keeps copies of its own, as the kernel does.
  class Observer {
   public:
    virtual ~Observer() = default;
    // The lease is about to end. Returns the time until which it has been promised to others.
    virtual Instant onLeaseEnding(InodeId inode, bool recalled) = 0;
    // It has ended. Nobody else can change the inode until this returns, unless the session
    // expired.
    virtual void onLeaseEnded(InodeId inode) = 0;
    // Data that a write call accepted will never be stored.
    virtual void onWriteLost(InodeId inode, int code) = 0;
  };

  Metadata(ManagerSession& session, uint64_t limitBytes);

  void observe(Observer* observer) { observer_ = observer; }
  void stop();

  ManagerSession& session() const { return session_; }
  WriteBack& writeBack() { return writeBack_; }
  FileTime now() const { return FileTime::fromNs(session_.clock().wallNs()); }
  // A number that no node has used or will use.
  uint64_t uniqueNumber() { return static_cast<uint64_t>(session_.id()) << 32 | ++lastNumber_; }
  uint64_t memoryBytes() const { return usedBytes_; }

  // The inode if this node may use that lease right now, or null. Good until the caller next waits.
  const std::shared_ptr<LeasedInode>& leased(InodeId inode, Lease lease);
  // The inode if this node has any state for it, whether or not it may be used.
  std::shared_ptr<LeasedInode> known(InodeId inode) const;
  // Gets the lease, and for a directory whatever else `request` asks for. ESTALE if the inode is
  // gone.
  Task<Result<Hold>> hold(catalog::Acquire request);
  Task<Result<Hold>> hold(InodeId inode, Lease lease) { return hold({inode, lease}); }
  // Asks for those of the leases that it lacks, and waits no longer than `patience` for them.
  Task<> prefetch(catalog::Prefetch request, Duration patience);
  // Starts fetching the first page of a directory, with that lease on it and on its entries.
  void prefetchListing(InodeId directory, Lease lease);

  // A new inode under an exclusive lease. `id` comes from newInodeId().
  Result<InodeId> newInodeId();
  std::shared_ptr<LeasedInode> create(InodeId id, Inode record);
  // Accounts for a change in the inode's size in memory.
  void recharge(LeasedInode& inode);

  // While an inode is open on any node it is not deleted.
  Task<Result<std::shared_ptr<LeasedInode>>> open(InodeId id);
  void close(const std::shared_ptr<LeasedInode>& inode);
  void reportLostWrite(InodeId inode, int code);
  uint64_t lossCount() const { return lossCount_; }
  // The error of a write to the inode that was lost after lossCount() gave `count`.
  Status lostSince(InodeId inode, uint64_t count) const;

  Status handle(const Caller& caller, catalog::Grant request);
  Status handle(const Caller& caller, const catalog::Recall& request);
  Task<Status> handle(const Caller& caller, catalog::Announce request);

 private:
  Task<Status> onAttached(Connection& manager) override;
  void onSessionLost() override;
  Task<> forgetSoon();

  std::shared_ptr<LeasedInode>& add(InodeId inode);
  Task<> answerRecall(std::shared_ptr<LeasedInode> inode);
  Task<> letBurstFinish(const LeasedInode& inode);
  bool idle(const LeasedInode& inode) const;
  void giveUp(std::shared_ptr<LeasedInode> inode, Lease keep);
  void dropIfOrphaned(const std::shared_ptr<LeasedInode>& inode);
  void sendReleases();
  Task<> tidy();
  void evict();
  Task<> prefetchInBackground(catalog::Prefetch request, std::shared_ptr<WaitList> done);
  Task<> fetchListing(InodeId directory, Lease lease);
  Task<Status> ask(catalog::Acquire request);

  ManagerSession& session_;
  const uint64_t limitBytes_;
  Observer* observer_ = nullptr;
  RingNode leastRecent_;
  std::unordered_map<InodeId, std::shared_ptr<LeasedInode>> inodes_;
  uint64_t usedBytes_ = 0;
  uint32_t lastNumber_ = 0;
  uint32_t lastInode_ = 0;

  // Inodes that were recalled lately. If that was in the middle of a burst of changes and this node
  // comes back to read one, it is about to change it again.
  struct Recalled {
    Instant at;
    bool interrupted = false;
  };
  std::map<InodeId, Recalled> recalled_;
  std::set<InodeId> listingsOnTheirWay_;
  uint64_t lossCount_ = 0;
  std::deque<std::pair<InodeId, int>> latestLosses_;
  // Requests that may wait for other nodes leave room on the connection for those that let them go
  // on.
  Semaphore asking_{kMaxCallsInFlight / 2};
  catalog::Release releases_;
  // Unlinked inodes to give up as soon as nothing here needs them.
  std::vector<std::shared_ptr<LeasedInode>> orphans_;
  WaitList untidy_;
  WriteBack writeBack_;
  TaskGroup recalls_;
  TaskGroup tasks_;
};

}  // namespace abacus
