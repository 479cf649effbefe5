#pragma once

#include <map>
#include <set>
#include <unordered_map>

#include "fs/manager/catalog/version_records.h"
#include "rpc/task/disk.h"
#include "rpc/task/wait.h"
#include "volume/alias.h"

namespace abacus::catalog {

// A directory that has snapshots, a schedule or a quota, or is the root of a fork.
struct Tree {
  TreeRecord record;
  // A snapshot lives while it has a name or is pinned. A dying one still has a log to clear.
  std::set<Moment> living;
  std::set<Moment> dying;
  std::map<std::string, Moment> named;
  Moment fork{};

  bool hasQuota() const { return record.limit != kUnlimited; }
  // Whether names may not move in or out. That changes only while no node may write beneath it.
  bool isEdge() const { return !living.empty() || fork != Moment{} || hasQuota(); }
};

// All snapshots, forks and trees, in memory. A method that takes a Batch adds its records to it,
// and the caller must write that before it next suspends.
class VersionTable {
 public:
  explicit VersionTable(Index& index) : index_(index) {}

  // A catalog that has been `restored` skips the aliases that may have been given since its backup.
  Status load(bool restored);
  Moment now() const { return counters_.now; }

  const std::unordered_map<InodeId, Tree>& trees() const { return trees_; }
  // These give null if there is none.
  const Tree* tree(InodeId root) const;
  const SnapshotRecord* snapshot(Moment moment) const;
  const ForkRecord* fork(Moment moment) const;
  const ForkRecord* forkRootedAt(InodeId root) const;
  const std::map<Moment, ForkRecord>& forks() const { return forks_; }
  size_t countSnapshots() const { return snapshots_.size(); }
  // The directory whose .snapshots this is, or none.
  InodeId ownerOfSnapshots(InodeId snapshotsDirectory) const;

  void setTree(InodeId root, const TreeRecord& record, Batch& batch);
  // The directory has been deleted.
  void noteDeleted(InodeId directory, Batch& batch);

  // One without a name starts with a pin. Pins are not saved: forks and rewrites renew theirs.
  Moment addSnapshot(SnapshotRecord record, Batch& batch);
  void dropName(Moment snapshot, Batch& batch);
  void pin(Moment snapshot) { ++snapshots_.at(snapshot).pins; }
  void unpin(Moment snapshot);
  const std::set<Moment>& dying() const { return dying_; }
  void forgetSnapshot(Moment snapshot, Batch& batch);

  // Takes over a pin on `base`. The new fork has its root, and no mark yet.
  Moment addFork(InodeId origin, Moment base, SessionId owner, Batch& batch);
  // Takes a new mark, in place of any that it had.
  void markFork(Moment fork, Batch& batch);
  void endFork(Moment fork, Batch& batch);
  void releaseBase(Moment fork, Batch& batch);
  void forgetFork(Moment fork, Batch& batch);

  // The snapshot that a rewrite of its root goes back to unless it is finished.
  const std::set<Moment>& undos() const { return undos_; }
  Moment addUndo(InodeId root, Batch& batch);
  void dropUndo(Moment undo, Batch& batch);

  // Woken when a snapshot starts dying or a fork ends.
  WaitList& ending() { return ending_; }
  // Woken when an undo is dropped.
  WaitList& rewritten() { return rewritten_; }
  // Woken when the last file of an upgraded volume is in a group.
  WaitList& converted() { return converted_; }

  // The rest are in version_aliases.cc.
  // What an alias in a snapshot or a fork shows, unless the fork has changed it.
  struct Origin {
    Moment version{};
    InodeId inode{};
    Moment at{};
    // The origin of the version's root.
    InodeId root{};
  };
  std::optional<Origin> originOf(InodeId alias) const;
  // The snapshot or fork that has this alias, or none.
  Moment versionOf(InodeId alias) const;
  std::vector<uint32_t> prefixesOf(Moment version) const;
  // These three write to the index when they need a new prefix.
  InodeId aliasIn(Moment version, InodeId inode);
  InodeId toOrigin(Moment fork, InodeId inode);
  InodeId fromOrigin(Moment fork, InodeId inode);
  // Rises whenever an alias is given that is not durable yet. No node may hear of such a one.
  uint64_t freshUses() const { return freshUses_; }
  Task<> syncAliases();

 private:
  struct Snapshot {
    SnapshotRecord record;
    size_t pins = 0;
  };
  struct Alias {
    AliasRecord record;
    uint64_t serial = 0;
  };
  // The version, whether the alias is of kind kMerged, and the origin's prefix.
  using AliasKey = std::tuple<Moment, bool, uint32_t>;

  void saveCounters();
  Moment tick();
  void file(Moment snapshot);
  void saveFork(Moment fork, Batch& batch) const;
  void forgetIfEmpty(InodeId root, Batch& batch);
  uint32_t newPrefix(AliasKind kind);
  InodeId alias(Moment version, AliasKind kind, InodeId inode);
  void forgetAliases(Moment version, Batch& batch);

  Index& index_;
  VersionCounters counters_{Moment{1}};
  std::unordered_map<InodeId, Tree> trees_;
  std::unordered_map<InodeId, InodeId> snapshotsDirectories_;
  std::map<Moment, Snapshot> snapshots_;
  std::set<Moment> dying_;
  std::map<Moment, ForkRecord> forks_;
  std::set<Moment> undos_;
  std::unordered_map<uint32_t, Alias> aliases_;
  std::map<AliasKey, uint32_t> prefixes_;
  uint64_t lastSerial_ = 0;
  uint64_t durableSerial_ = 0;
  uint64_t freshUses_ = 0;
  WaitList ending_;
  WaitList rewritten_;
  WaitList converted_;
};

}  // namespace abacus::catalog
