#pragma once

#include <unordered_map>

#include "fs/manager/catalog/parts.h"

namespace abacus::catalog {

// The manager's own hold on some inodes, for as long as this exists: it recalls the nodes' leases
// on them, and has new ones wait.
//
// A node may keep a recalled lease while it waits for one on a higher inode. So when the recalls
// stop being answered, the claim lets through the requests above the lowest inode that it lacks.
class LeaseClaim final : private LeaseTable::Blocker {
 public:
  explicit LeaseClaim(const Parts& parts);
  LeaseClaim(const LeaseClaim&) = delete;
  ~LeaseClaim() override;

  // No node may change the directory or anything beneath it.
  void quiesce(InodeId root) { roots_.push_back(root); }
  // No node may have more than `keep`.
  void take(InodeId inode, Lease keep = Lease::kNone) { taken_[inode] = keep; }
  // No node may have a lease on an alias in that snapshot or fork.
  void takeVersion(Moment version) { versions_.push_back(version); }
  // No lease at all is granted, though none is recalled.
  void pauseAll() { paused_ = true; }

  // Waits for all that has been claimed so far. EBUSY if a node cannot write back its changes.
  Task<Status> untilHeld();
  // Whether a node may have changed something beneath a root since the last call.
  bool takeDisturbed() { return std::exchange(disturbed_, false); }

 private:
  bool blocks(InodeId inode, Lease lease) const override;
  bool isInVersions(InodeId inode) const;
  std::map<InodeId, Lease> lacking() const;
  Task<Status> recall(std::map<InodeId, Lease> wanted);
  void openAbove(InodeId inode);

  Parts parts_;
  std::vector<InodeId> roots_;
  std::unordered_map<InodeId, Lease> taken_;
  std::vector<Moment> versions_;
  bool paused_ = false;
  InodeId openAbove_{UINT64_MAX};
  bool disturbed_ = false;
};

// Returns once all that nodes had changed beneath the directory is in the catalog.
Task<Status> writeBackBeneath(Parts parts, InodeId directory);

}  // namespace abacus::catalog
