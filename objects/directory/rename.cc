#include <set>

#include "objects/directory/operations.h"

namespace abacus::directory {
namespace {

// Reading the ancestors leases them, so no other node can move one until this is decided.
Result<bool> contains(Transaction& transaction, InodeId ancestor, InodeId directory) {
  for (std::set<InodeId> seen; directory != ancestor && directory != kRootInode;) {
    if (!seen.insert(directory).second) return Error{ELOOP, "a directory is its own ancestor"};
    const Inode* record = TRY(transaction.read(directory));
    directory = record->parent;
  }
  return directory == ancestor;
}

Status moveInto(Transaction& transaction, const Entry& entry, const Slot& from, const Slot& to) {
  Inode* record = TRY(transaction.edit(entry.inode));
  if (record->isDirectory() && from.id != to.id) {
    const bool cycle = TRY(contains(transaction, entry.inode, to.id));
    if (cycle) return Error{EINVAL};
    record->parent = to.id;
  } else if (from.id != to.id) {
    gainName(*record, to.id);
    loseName(*record, from.id);
  }
  record->ctime = transaction.now();
  return Done{};
}

}  // namespace

Result<Renamed> apply(Transaction& transaction, const Rename& request) {
  const Slot from = TRY(editSlot(transaction, request.parent, request.name, Lease::kExclusive));
  const Slot to = TRY(editSlot(transaction, request.newParent, request.newName, Lease::kExclusive));
  const bool exchange = request.mode == RenameMode::kExchange;
  if (!from.entry || (exchange && !to.entry)) return Error{ENOENT};
  if (to.entry && request.mode == RenameMode::kNoReplace) return Error{EEXIST};
  const Renamed renamed{from.entry->inode, to.entry ? to.entry->inode : InodeId{}};
  if (renamed.moved == renamed.displaced) return renamed;

  TRY(checkSameTree(transaction, from.id, to.id));
  TRY(moveInto(transaction, *from.entry, from, to));
  if (exchange) {
    TRY(moveInto(transaction, *to.entry, to, from));
  } else if (to.entry) {
    if (S_ISDIR(from.entry->type) != S_ISDIR(to.entry->type)) {
      return Error{S_ISDIR(to.entry->type) ? EISDIR : ENOTDIR};
    }
    TRY(dropLink(transaction, to));
  }
  fillSlot(transaction, from, exchange ? to.entry : std::nullopt);
  fillSlot(transaction, to, from.entry);
  return renamed;
}

Result<Renamed> apply(Transaction& transaction, const RenameLeavingWhiteout& request) {
  const RenameMode mode = request.replace ? RenameMode::kReplace : RenameMode::kNoReplace;
  const Rename rename{{}, request.parent, request.name, request.newParent, request.newName, mode};
  const Renamed renamed = TRY(apply(transaction, rename));
  if (renamed.moved == renamed.displaced) return renamed;

  // A whiteout is a character device with the number 0 and no permissions.
  const Create creation{{}, request.parent, request.name, S_IFCHR, 0, request.uid, request.gid};
  Inode* directory = TRY(transaction.edit(request.parent));
  const Found whiteout = TRY(newInode(transaction, creation, *directory));
  const Slot emptied{request.parent, *directory, request.name, std::nullopt};
  fillSlot(transaction, emptied, Entry{whiteout.inode, S_IFCHR});
  transaction.create(whiteout.inode, whiteout.record);
  return renamed;
}

}  // namespace abacus::directory
