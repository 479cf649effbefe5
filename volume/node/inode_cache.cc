#include "volume/node/inode_cache.h"

#include "rpc/wire/codec.h"

namespace abacus {
namespace {

// An inode's share of this cache and of the console's tables, apart from its variable parts.
constexpr size_t kInodeOverheadBytes = 900;

}  // namespace

const std::shared_ptr<LeasedInode>& InodeCache::find(InodeId id) const {
  static const std::shared_ptr<LeasedInode> kMissing;
  const auto found = inodes_.find(id);
  return found == inodes_.end() ? kMissing : found->second;
}

const std::shared_ptr<LeasedInode>& InodeCache::add(InodeId id) {
  std::shared_ptr<LeasedInode>& slot = inodes_[id];
  if (!slot) slot = std::make_shared<LeasedInode>(id);
  touch(*slot);
  return slot;
}

void InodeCache::recharge(LeasedInode& inode) {
  size_t bytes = 0;
  if (inode.lease != Lease::kNone) {
    bytes = kInodeOverheadBytes + inode.record.target.size() + inode.entries.memoryBytes() +
            inode.record.otherParents.size() * sizeof(InodeId);
    for (const Xattr& xattr : inode.record.xattrs) bytes += sizeof xattr + weigh(xattr);
  }
  usedBytes_ += bytes - std::exchange(inode.chargedBytes, bytes);
  if (overLimit()) onOverLimit();
}

void InodeCache::evict(const std::function<bool(const std::shared_ptr<LeasedInode>&)>& drop) {
  for (size_t left = inodes_.size(); left > 0 && overLimit() && leastRecent_.inRing(); --left) {
    auto& oldest = static_cast<LeasedInode&>(leastRecent_.next());
    if (!drop(find(oldest.id))) touch(oldest);
  }
}

}  // namespace abacus
