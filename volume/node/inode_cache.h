#pragma once

#include <functional>
#include <memory>
#include <unordered_map>

#include "volume/node/leased_inode.h"

namespace abacus {

// The inodes that a node has leased or open, the memory that they take, and the order in which to
// evict them. Whether one may be used, or dropped, is for Leases to say.
class InodeCache {
 public:
  using Table = std::unordered_map<InodeId, std::shared_ptr<LeasedInode>>;

  explicit InodeCache(uint64_t limitBytes) : limitBytes_(limitBytes) {}

  // Null if there is none. The reference is good until the inode is erased.
  const std::shared_ptr<LeasedInode>& find(InodeId id) const;
  // Finds the inode, or makes it without a lease.
  const std::shared_ptr<LeasedInode>& add(InodeId id);
  void erase(InodeId id) { inodes_.erase(id); }
  const Table& all() const { return inodes_; }

  // Whether the inode is `directory` or has a name beneath it. True too if the node lacks the lease
  // of a directory above the inode, and so cannot tell.
  bool mayBeWithin(const LeasedInode& inode, InodeId directory) const;

  // Makes the inode the last to be evicted.
  void touch(LeasedInode& inode) { leastRecent_.append(inode); }
  // Accounts for a change in the inode's size in memory.
  void recharge(LeasedInode& inode);
  uint64_t memoryBytes() const { return usedBytes_; }
  bool overLimit() const { return usedBytes_ > limitBytes_; }
  // Offers inodes to `drop`, least recently used first, until the cache is within its limit or each
  // has been offered. `drop` returns false for one that must stay.
  void evict(const std::function<bool(const std::shared_ptr<LeasedInode>&)>& drop);

  // Asks for a call to evict() soon.
  std::function<void()> onOverLimit;

 private:
  const uint64_t limitBytes_;
  RingNode leastRecent_;
  Table inodes_;
  uint64_t usedBytes_ = 0;
};

}  // namespace abacus
