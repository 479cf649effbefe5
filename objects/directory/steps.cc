#include "objects/directory/operations.h"

namespace abacus::directory {

Result<Slot> editSlot(Transaction& transaction, InodeId directory, const std::string& name,
                      Lease childLease) {
  transaction.expect(directory, name, childLease);
  Inode* record = TRY(transaction.edit(directory));
  const std::optional<Entry> entry = TRY(transaction.find(directory, name, childLease));
  if (record->links == 0) return Error{ENOENT};
  return Slot{directory, *record, name, entry};
}

void fillSlot(Transaction& transaction, const Slot& slot, std::optional<Entry> entry) {
  Inode& directory = slot.directory;
  if (slot.entry) --directory.entries;
  if (slot.entry && S_ISDIR(slot.entry->type)) --directory.links;
  if (entry) ++directory.entries;
  if (entry && S_ISDIR(entry->type)) ++directory.links;
  directory.mtime = directory.ctime = transaction.now();
  transaction.setEntry(slot.id, slot.name, entry);
}

Status dropLink(Transaction& transaction, InodeId inode) {
  Inode* record = TRY(transaction.edit(inode));
  if (record->entries != 0) return Error{ENOTEMPTY};
  record->links = record->isDirectory() ? 0 : record->links - 1;
  record->ctime = transaction.now();
  return Done{};
}

}  // namespace abacus::directory
