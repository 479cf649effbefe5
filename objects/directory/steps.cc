#include "objects/directory/operations.h"

namespace abacus::directory {

Status checkCatalogRoom(const Transaction& transaction) {
  return abacus::checkCatalogRoom(transaction.metadata().session().map());
}

Status checkSameTree(const Transaction& transaction, InodeId one, InodeId other) {
  if (transaction.standingOf(one).tree == transaction.standingOf(other).tree) return Done{};
  return Error{EXDEV, "that would cross the edge of a snapshot, a fork or a quota"};
}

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

void gainName(Inode& record, InodeId directory) {
  ++record.links;
  if (directory != record.parent) record.otherParents.push_back(directory);
}

void loseName(Inode& record, InodeId directory) {
  std::vector<InodeId>& others = record.otherParents;
  --record.links;
  if (const auto found = std::find(others.begin(), others.end(), directory);
      found != others.end()) {
    others.erase(found);
  } else if (!others.empty() && record.links == others.size()) {
    record.parent = others.back();
    std::erase(others, record.parent);
  }
}

Status dropLink(Transaction& transaction, const Slot& slot) {
  Inode* record = TRY(transaction.edit(slot.entry->inode));
  if (record->entries != 0) return Error{ENOTEMPTY};
  if (transaction.standingOf(slot.entry->inode).hasSnapshots)
    return Error{ENOTEMPTY, "the directory has snapshots"};
  if (record->isDirectory()) {
    record->links = 0;
  } else {
    loseName(*record, slot.id);
  }
  record->ctime = transaction.now();
  return Done{};
}

}  // namespace abacus::directory
