#include "fs/manager/catalog/orphans.h"

#include "fs/manager/records.h"

namespace abacus::catalog {

Status Orphans::load() {
  TRY(loadInto(unlinked_, kOrphanKey));
  return loadInto(unnamed_, kUnnamedKey);
}

Status Orphans::loadInto(std::set<InodeId>& list, char key) {
  return index_.scan(makeKey(key), "", [&](std::string_view found, std::string_view) {
    list.insert(unused_.emplace_back(keyNumber<InodeId>(found, 0)));
    return true;
  });
}

void Orphans::noteRecord(InodeId inode, const Inode& record, Batch& batch) {
  if (record.links == 0 && unlinked_.insert(inode).second)
    batch.put(makeKey(kOrphanKey, inode), "");
  if (record.isUnnamed()) {
    if (unnamed_.insert(inode).second) batch.put(makeKey(kUnnamedKey, inode), "");
  } else if (unnamed_.erase(inode) != 0) {
    batch.erase(makeKey(kUnnamedKey, inode));
  }
}

void Orphans::revive(InodeId inode, Batch& batch) {
  if (unlinked_.erase(inode) != 0) batch.erase(makeKey(kOrphanKey, inode));
  if (unnamed_.erase(inode) != 0) batch.erase(makeKey(kUnnamedKey, inode));
}

std::vector<InodeId> Orphans::all() const {
  std::vector<InodeId> both(unlinked_.begin(), unlinked_.end());
  both.insert(both.end(), unnamed_.begin(), unnamed_.end());
  return both;
}

void Orphans::noteUnused(InodeId inode) {
  if (!unlinked_.contains(inode) && !unnamed_.contains(inode)) return;
  unused_.push_back(inode);
  someUnused_.wakeAll();
}

Task<> Orphans::untilAnyUnused() {
  while (unused_.empty()) co_await someUnused_.wait();
}

std::vector<InodeId> Orphans::takeUnused(size_t most) {
  std::vector<InodeId> taken;
  for (; taken.size() < most && !unused_.empty(); unused_.pop_back())
    taken.push_back(unused_.back());
  return taken;
}

bool Orphans::forget(InodeId inode, Batch& batch) {
  const bool unlinked = unlinked_.erase(inode) != 0;
  if (unlinked) batch.erase(makeKey(kOrphanKey, inode));
  if (unnamed_.erase(inode) == 0) return unlinked;
  batch.erase(makeKey(kUnnamedKey, inode));
  // An older manager may have committed its link, and left the key.
  const Result<Inode> record = storedInode(index_, inode);
  return unlinked || (record && record->isUnnamed());
}

}  // namespace abacus::catalog
