#include "volume/node/inode_cache.h"

#include <algorithm>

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

bool InodeCache::mayBeWithin(const LeasedInode& inode, InodeId directory) const {
  const auto leadsThere = [&](InodeId above) {
    // The count ends the walk if a damaged catalog has a loop.
    for (size_t left = inodes_.size(); above != directory && left > 0; --left) {
      if (above == kRootInode) return false;
      const std::shared_ptr<LeasedInode>& known = find(above);
      if (!known || known->lease == Lease::kNone) break;
      above = known->record.parent;
    }
    return true;
  };
  if (inode.id == directory || directory == kRootInode) return true;
  const std::vector<InodeId>& others = inode.record.otherParents;
  return inode.id != kRootInode &&
         (leadsThere(inode.record.parent) || std::any_of(others.begin(), others.end(), leadsThere));
}

void InodeCache::recharge(LeasedInode& inode) {
  size_t bytes = 0;
  if (inode.lease != Lease::kNone) {
    bytes = kInodeOverheadBytes + inode.record.target.size() + inode.entries.memoryBytes() +
            inode.record.otherParents.size() * sizeof(InodeId) +
            inode.record.allocated.size() * sizeof(Range) +
            inode.record.layout.shared.size() * sizeof(ContentPart);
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
