#pragma once

#include "objects/directory/protocol.h"
#include "objects/directory/transaction.h"

// The POSIX rules, one file per operation.
namespace abacus::directory {

Result<Found> apply(Transaction& transaction, const Lookup& request);
Result<Inode> apply(Transaction& transaction, const Stat& request);
Result<Found> apply(Transaction& transaction, const Create& request);
Result<Found> apply(Transaction& transaction, const Link& request);
Status apply(Transaction& transaction, const Remove& request);
Result<Renamed> apply(Transaction& transaction, const Rename& request);
Result<Inode> apply(Transaction& transaction, const SetAttributes& request);
Status apply(Transaction& transaction, const SetXattr& request);
Result<Renamed> apply(Transaction& transaction, const RenameLeavingWhiteout& request);
Result<Found> apply(Transaction& transaction, const CreateUnnamed& request);
Result<Found> apply(Transaction& transaction, const LinkUnnamed& request);
Status apply(Transaction& transaction, const RemoveUnnamed& request);

// The steps that the operations share.

// ENOSPC while the manager's disk is full. An operation that adds to the catalog asks first, since
// a commit cannot be refused, and the room that is left is needed for deletions.
Status checkCatalogRoom(const Transaction& transaction);

// The id and record of a new inode with one link, which inherits from `parent`. That must have been
// edited. The caller gives the inode to Transaction::create().
Result<Found> newInode(Transaction& transaction, const Create& request, const Inode& parent);

// EXDEV unless a name may pass between the two edited inodes. See catalog::Standing.
Status checkSameTree(const Transaction& transaction, InodeId one, InodeId other);

// A directory whose entry `name` is about to change, and what that entry is now.
struct Slot {
  InodeId id;
  Inode& directory;
  const std::string& name;
  std::optional<Entry> entry;
};
// ENOENT if the directory has been removed.
Result<Slot> editSlot(Transaction& transaction, InodeId directory, const std::string& name,
                      Lease childLease);
// Sets or clears the entry, keeping the directory's counts and times right.
void fillSlot(Transaction& transaction, const Slot& slot, std::optional<Entry> entry);
// Takes away the link that the slot's entry gave to its inode. ENOTEMPTY for a directory with
// entries or snapshots.
Status dropLink(Transaction& transaction, const Slot& slot);
// For anything but a directory: counts a name, and keeps track of where the names are.
void gainName(Inode& record, InodeId directory);
void loseName(Inode& record, InodeId directory);

}  // namespace abacus::directory
