#pragma once

#include <functional>
#include <unordered_map>

#include "fs/manager/catalog/version_table.h"

namespace abacus::catalog {

// Reads inodes, entries and usage as they are, or as they were at a snapshot's moment. It follows
// an alias to what that shows, and may write to the index when it does. EIO means damage.
class Namespace {
 public:
  Namespace(Index& index, VersionTable& versions) : index_(index), versions_(versions) {}

  Status load();

  // `at` must be now, or the moment of a living snapshot above the inode.
  Result<std::optional<Inode>> inode(InodeId id, Moment at = kNow);
  // ESTALE if it does not exist.
  Result<Inode> committed(InodeId id);
  Result<std::optional<Entry>> entry(InodeId directory, const std::string& name, Moment at = kNow);
  // What is beneath the directory. An inode counts in its `parent`, while it has a name.
  Result<Total> total(InodeId directory);
  Result<Amount> usage(InodeId directory);

  struct Page {
    std::vector<NamedEntry> entries;
    // The name to go on after, or nothing at the end.
    std::optional<std::string> through;
  };
  // Looks at about `most` names. In a snapshot or a fork, a page that is not the last may be empty.
  Result<Page> entries(InodeId directory, const std::string& after, size_t most, Moment at = kNow);

  // False until the usage of a volume that was upgraded has been counted.
  bool counted() const { return counted_; }
  void setCounted(Batch& batch);
  // The inodes that have a record of their own.
  uint64_t inodeCount() const { return inodeCount_; }
  void countInodes(int64_t added, Batch& batch);

  // The rest are in namespace_ancestry.cc, and are about the present.
  using Parents = std::unordered_map<InodeId, InodeId>;
  // None for the volume's root, the root of a transaction, and a directory that is gone. `staged`
  // overrides the catalog.
  InodeId parentOf(InodeId directory, const Parents* staged = nullptr);
  // For Edit.
  void noteParent(InodeId directory, InodeId parent);
  // Visits the directory and those above it, while `visit` returns true.
  void climb(InodeId directory, const Parents* staged, const std::function<bool(InodeId)>& visit);
  bool isBeneath(InodeId directory, InodeId root);
  // Whether the inode is `root` or has a name beneath it.
  bool isWithin(InodeId id, InodeId root);
  // The roots of the edges that the directory is in, the nearest first.
  std::vector<InodeId> edgesAbove(InodeId directory);

  // The latest snapshot of each tree that has this directory. If `existed`, a snapshot that is
  // older than a fork on the way is left out, since it sees nothing of that.
  void addSnapshotsAbove(InodeId directory, bool existed, const Parents* staged,
                         std::set<Moment>& found);
  // Whether the key has changed since the snapshot, and so its old value has been kept.
  bool hasChangedSince(Moment snapshot, const std::string& key);
  // Whether a snapshot still sees the file's present record. Its data must then be frozen.
  bool isSeenBySnapshot(InodeId id, const Inode& record);

 private:
  // A name that a fork has removed, or that a snapshot did not have, has no entry.
  struct Slots {
    std::vector<std::pair<std::string, std::optional<Entry>>> names;
    std::optional<std::string> through;
  };

  Result<std::optional<std::string>> oldValue(const std::string& key, Moment at);
  template <typename Record>
  Result<std::optional<Record>> read(char kind, InodeId id, const std::string& name, Moment at);
  Status show(Inode& record, InodeId alias, const VersionTable::Origin& origin);
  Status show(Entry& entry, InodeId alias, const VersionTable::Origin& origin);
  static Status show(Total&, InodeId, const VersionTable::Origin&) { return Done{}; }
  Result<bool> wasBeneath(InodeId directory, InodeId root, Moment at);
  Result<Slots> slots(InodeId directory, const std::string& after, size_t most, Moment at);
  Result<Slots> storedSlots(InodeId directory, const std::string& after, size_t most);
  Result<Slots> oldSlots(InodeId directory, const std::string& after, size_t most, Moment at);
  static Slots overlaid(Slots over, Slots under);

  const Tree* treeShownBy(InodeId snapshotsDirectory) const;
  Inode snapshotsRecord(InodeId snapshotsDirectory, const Tree& tree) const;
  Entry entryOf(Moment snapshot);

  Index& index_;
  VersionTable& versions_;
  Parents parents_;
  bool counted_ = false;
  uint64_t inodeCount_ = 0;
};

// The directory of each of the inode's names. None if it has no name.
std::vector<InodeId> directoriesOf(const Inode& record);
// The reverse, for anything but a directory. It keeps `parent` if that is among them.
void setDirectories(Inode& record, std::vector<InodeId> directories);
// The directories whose snapshots see the inode's record: itself, or else those that name it.
std::set<InodeId> homesOf(InodeId id, const Inode& record);
// What the inode itself counts for.
inline Amount amountOf(const Inode& record) { return {record.isFile() ? record.size : 0, 1}; }
// Whether it is a file whose layout can be frozen.
inline bool canShare(const Inode& record) {
  return record.isFile() && record.layout.grouped() && validate(record);
}

}  // namespace abacus::catalog
