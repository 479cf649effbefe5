#include "objects/directory/operations.h"

namespace abacus::directory {
namespace {

// Leaves the file with no links.
void endUnnamed(Inode& record) {
  std::erase_if(record.xattrs, [](const Xattr& each) { return each.name == kUnnamedXattr; });
  record.links = 0;
}

}  // namespace

Result<Found> apply(Transaction& transaction, const CreateUnnamed& request) {
  // Only the exclusive lease says which quotas apply.
  const Inode* parent = TRY(transaction.edit(request.parent));
  if (!parent->isDirectory()) return Error{ENOTDIR};
  if (parent->links == 0) return Error{ENOENT};
  const Create creation{
      {},          request.parent, "", S_IFREG | (request.mode & 07777), request.umask,
      request.uid, request.gid};
  Found made = TRY(newInode(transaction, creation, *parent));
  made.record.xattrs.push_back({std::string(kUnnamedXattr), ""});
  transaction.create(made.inode, made.record);
  return made;
}

Result<Found> apply(Transaction& transaction, const LinkUnnamed& request) {
  const Slot slot = TRY(editSlot(transaction, request.parent, request.name, Lease::kNone));
  Inode* record = TRY(transaction.edit(request.inode));
  if (!record->isUnnamed())
    return apply(transaction, Link{{}, request.parent, request.name, request.inode});
  if (slot.entry) return Error{EEXIST};
  TRY(checkCatalogRoom(transaction));
  if (record->parent != request.parent)
    TRY(checkSameTree(transaction, request.inode, request.parent));
  endUnnamed(*record);
  record->parent = request.parent;
  gainName(*record, request.parent);
  record->ctime = transaction.now();
  fillSlot(transaction, slot, Entry{request.inode, S_IFREG});
  return Found{request.inode, *record};
}

Status apply(Transaction& transaction, const RemoveUnnamed& request) {
  Inode* record = TRY(transaction.edit(request.inode));
  if (record->isUnnamed()) endUnnamed(*record);
  return Done{};
}

}  // namespace abacus::directory
