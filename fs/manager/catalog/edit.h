#pragma once

#include <map>

#include "fs/manager/catalog/parts.h"
#include "fs/manager/catalog/share_edit.h"
#include "fs/manager/catalog/usage_edit.h"

namespace abacus::catalog {

// One atomic change to inodes and entries, with all that follows from it: the old values that
// snapshots need, the counts of shared data, the data to delete, usage and orphans. Everything
// that changes the namespace goes through here. It must be made and applied without suspending.
class Edit {
 public:
  explicit Edit(const Parts& parts)
      : parts_(parts), shares_(parts.index, parts.ledger), usage_(parts.names) {}

  // `isNew` spares looking for an old record. If a snapshot sees the old one, the new one must have
  // been made from its frozen layout.
  void put(InodeId id, Inode record, bool isNew = false);
  void setEntry(InodeId directory, const std::string& name, std::optional<Entry> entry);
  // For an orphan.
  void erase(InodeId id);
  // Deletes a key of a fork that has ended, which no snapshot and no directory counts on.
  void purge(const std::string& key);
  // Deletes the layout's own generations, as far as no record has them.
  void discard(const Layout& layout) { discarded_.push_back(layout); }

  // The caller must write the batch before it next suspends.
  void apply(Batch& batch);

 private:
  struct Change {
    std::optional<Inode> record;
    bool isNew = false;
  };

  std::optional<Inode> stored(InodeId id) const;
  void applyInode(InodeId id, Change& change, Batch& batch);
  void applyEntry(const EntryChange& change, Batch& batch);
  void applyDiscard(const Layout& layout, Batch& batch);
  void keepInode(InodeId id, const Inode* before, const Inode* after, Batch& batch);
  void countData(InodeId id, const std::optional<Inode>& before, const std::optional<Inode>& after,
                 Batch& batch);
  void hold(const ContentPart& run);
  std::set<Moment> snapshotsNeeding(const std::string& key, const std::set<InodeId>& homes,
                                    bool existed);
  bool keep(const std::string& key, const std::set<Moment>& snapshots, std::string value,
            Batch& batch);
  void store(const std::string& key, std::string value, Batch& batch);

  Parts parts_;
  std::map<InodeId, Change> inodes_;
  // The inodes that have yet to be applied. Sharing a file's data adds that file.
  std::vector<InodeId> due_;
  std::vector<EntryChange> entries_;
  std::vector<Layout> discarded_;
  std::vector<std::string> purged_;
  Namespace::Parents parents_;
  std::set<ContentId> held_;
  ShareEdit shares_;
  UsageEdit usage_;
  int64_t addedInodes_ = 0;
};

}  // namespace abacus::catalog
