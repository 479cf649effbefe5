#include "volume/node/metadata.h"

namespace abacus {

Metadata::Metadata(ManagerSession& session, uint64_t limitBytes)
    : session_(session),
      inodes_(limitBytes),
      writeBack_(session, inodes_),
      leases_(session, inodes_, writeBack_, losses_, credit_),
      prefetcher_(session, inodes_, leases_) {}

void Metadata::stop() {
  losses_.onLost = nullptr;
  prefetcher_.stop();
  leases_.stop();
  writeBack_.stop();
  for (const auto& [id, inode] : inodes_.all()) {
    if (inode->data) std::exchange(inode->data, nullptr)->abandon();
  }
}

Result<InodeId> Metadata::newInodeId() {
  if (lastInode_ == UINT32_MAX) return Error{ENOSPC, "this mount is out of inode numbers; remount"};
  return InodeId{static_cast<uint64_t>(session_.id()) << 32 | ++lastInode_};
}

}  // namespace abacus
