#include "objects/directory/operations.h"

#include "volume/alias.h"

namespace abacus::directory {

Result<Found> apply(Transaction& transaction, const Link& request) {
  const Slot slot = TRY(editSlot(transaction, request.parent, request.name, Lease::kNone));
  if (slot.entry) return Error{EEXIST};
  TRY(checkCatalogRoom(transaction));
  if (isInSnapshot(request.inode)) return Error{EXDEV};
  Inode* record = TRY(transaction.edit(request.inode));
  if (record->isDirectory()) return Error{EPERM};
  if (record->trueLinks() == 0) return Error{ENOENT};
  if (record->links >= kMaxLinks) return Error{EMLINK};
  if (!record->isNamedIn(request.parent))
    TRY(checkSameTree(transaction, request.inode, request.parent));
  gainName(*record, request.parent);
  record->ctime = transaction.now();
  fillSlot(transaction, slot, Entry{request.inode, static_cast<uint16_t>(record->mode & S_IFMT)});
  return Found{request.inode, *record};
}

}  // namespace abacus::directory
