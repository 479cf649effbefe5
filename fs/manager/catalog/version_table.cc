#include "fs/manager/catalog/version_table.h"

#include "fs/manager/records.h"

namespace abacus::catalog {
namespace {

// More than are likely to be used between a backup and its restoration.
constexpr uint32_t kSkippedAfterRestore = 1 << 22;

template <typename Record, typename Take>
Status loadAll(Index& index, char kind, Take take) {
  bool damaged = false;
  TRY(index.scan(makeKey(kind), "", [&](std::string_view key, std::string_view value) {
    Result<Record> record = decodeRecord<Record>(value);
    damaged = !record;
    if (record) take(keyNumber(key, 0), record.take());
    return !damaged;
  }));
  if (damaged) return Error{EIO, "a record of a snapshot, fork or quota in the catalog is damaged"};
  return Done{};
}

}  // namespace

Status VersionTable::load(bool restored) {
  const auto counters = TRY(catalog::load<VersionCounters>(index_, makeKey(kMomentKey)));
  counters_ = counters.value_or(counters_);
  if (restored && counters) {
    counters_.lastPrefix += kSkippedAfterRestore;
    saveCounters();
  }
  TRY(loadAll<TreeRecord>(index_, kTreeKey, [this](uint64_t root, TreeRecord record) {
    if (record.snapshotsDirectory != InodeId{})
      snapshotsDirectories_[record.snapshotsDirectory] = InodeId{root};
    trees_[InodeId{root}].record = std::move(record);
  }));
  TRY(loadAll<SnapshotRecord>(index_, kSnapshotKey, [this](uint64_t moment, SnapshotRecord record) {
    snapshots_[Moment{moment}].record = std::move(record);
  }));
  bool sound = true;
  const auto repin = [&](Moment moment) {
    if (snapshots_.contains(moment)) return pin(moment);
    sound = sound && moment == Moment{};
  };
  TRY(loadAll<ForkRecord>(index_, kForkKey, [&](uint64_t moment, ForkRecord record) {
    forks_[Moment{moment}] = record;
    trees_[record.root].fork = Moment{moment};
    repin(record.base);
    repin(record.mark);
  }));
  TRY(loadAll<Done>(index_, kUndoKey, [&](uint64_t moment, Done) {
    sound = sound && moment != 0;
    repin(*undos_.insert(Moment{moment}).first);
  }));
  if (!sound) return Error{EIO, "the catalog lacks a snapshot that a fork needs"};
  for (const auto& [moment, snapshot] : snapshots_) file(moment);
  // An alias is written ahead of its snapshot or fork, and a crash may have come between them.
  Batch strays;
  TRY(loadAll<AliasRecord>(index_, kAliasKey, [&](uint64_t number, AliasRecord record) {
    const auto prefix = static_cast<uint32_t>(number);
    if (!snapshots_.contains(record.version) && !forks_.contains(record.version))
      return strays.erase(makeKey(kAliasKey, prefix));
    const bool merged = isAlias(withPrefix(prefix, {}), AliasKind::kMerged);
    aliases_[prefix] = {record};
    prefixes_[{record.version, merged, record.originPrefix}] = prefix;
  }));
  if (!strays.changes.empty()) index_.write(strays);
  return Done{};
}

const Tree* VersionTable::tree(InodeId root) const {
  const auto found = trees_.find(root);
  return found != trees_.end() ? &found->second : nullptr;
}

const SnapshotRecord* VersionTable::snapshot(Moment moment) const {
  const auto found = snapshots_.find(moment);
  return found != snapshots_.end() ? &found->second.record : nullptr;
}

const ForkRecord* VersionTable::fork(Moment moment) const {
  const auto found = forks_.find(moment);
  return found != forks_.end() ? &found->second : nullptr;
}

const ForkRecord* VersionTable::forkRootedAt(InodeId root) const {
  const Tree* found = tree(root);
  return found != nullptr ? fork(found->fork) : nullptr;
}

InodeId VersionTable::ownerOfSnapshots(InodeId snapshotsDirectory) const {
  const auto found = snapshotsDirectories_.find(snapshotsDirectory);
  return found != snapshotsDirectories_.end() ? found->second : InodeId{};
}

void VersionTable::saveCounters() {
  Batch batch;
  batch.put(makeKey(kMomentKey), encodeRecord(counters_));
  index_.write(batch);
}

Moment VersionTable::tick() {
  const Moment moment = counters_.now;
  counters_.now = Moment{static_cast<uint64_t>(moment) + 1};
  saveCounters();
  return moment;
}

void VersionTable::setTree(InodeId root, const TreeRecord& record, Batch& batch) {
  trees_[root].record = record;
  batch.put(makeKey(kTreeKey, root), encodeRecord(record));
  forgetIfEmpty(root, batch);
}

void VersionTable::forgetIfEmpty(InodeId root, Batch& batch) {
  const Tree& tree = trees_.at(root);
  if (tree.isEdge() || !tree.dying.empty() || !tree.record.schedule.empty()) return;
  snapshotsDirectories_.erase(tree.record.snapshotsDirectory);
  trees_.erase(root);
  batch.erase(makeKey(kTreeKey, root));
}

void VersionTable::noteDeleted(InodeId directory, Batch& batch) {
  const Tree* found = tree(directory);
  if (found == nullptr) return;
  if (found->fork != Moment{}) endFork(found->fork, batch);
  setTree(directory, {.snapshotsDirectory = found->record.snapshotsDirectory}, batch);
}

// Puts the snapshot in the lists where it now belongs.
void VersionTable::file(Moment snapshot) {
  const auto& [record, pins] = snapshots_.at(snapshot);
  Tree& tree = trees_[record.root];
  if (!record.info.name.empty()) tree.named[record.info.name] = snapshot;
  if (!record.info.name.empty() || pins != 0) {
    tree.living.insert(snapshot);
    return;
  }
  tree.living.erase(snapshot);
  tree.dying.insert(snapshot);
  dying_.insert(snapshot);
  ending_.wakeAll();
}

Moment VersionTable::addSnapshot(SnapshotRecord record, Batch& batch) {
  const Moment moment = tick();
  const InodeId root = record.root;
  const bool named = !record.info.name.empty();
  batch.put(makeKey(kSnapshotKey, moment), encodeRecord(record));
  snapshots_[moment] = {std::move(record), named ? 0U : 1U};
  file(moment);
  if (TreeRecord own = trees_.at(root).record; named && own.snapshotsDirectory == InodeId{}) {
    // No other alias has the prefix numbered 0.
    own.snapshotsDirectory =
        withPrefix(aliasPrefix(AliasKind::kSnapshot, 0), static_cast<InodeId>(moment));
    snapshotsDirectories_[own.snapshotsDirectory] = root;
    setTree(root, own, batch);
  }
  return moment;
}

void VersionTable::dropName(Moment snapshot, Batch& batch) {
  SnapshotRecord& record = snapshots_.at(snapshot).record;
  trees_.at(record.root).named.erase(std::exchange(record.info.name, {}));
  batch.put(makeKey(kSnapshotKey, snapshot), encodeRecord(record));
  forgetAliases(snapshot, batch);
  file(snapshot);
}

void VersionTable::unpin(Moment snapshot) {
  if (snapshot == Moment{}) return;
  --snapshots_.at(snapshot).pins;
  file(snapshot);
}

void VersionTable::forgetSnapshot(Moment snapshot, Batch& batch) {
  const InodeId root = snapshots_.at(snapshot).record.root;
  trees_.at(root).dying.erase(snapshot);
  dying_.erase(snapshot);
  snapshots_.erase(snapshot);
  batch.erase(makeKey(kSnapshotKey, snapshot));
  forgetAliases(snapshot, batch);
  forgetIfEmpty(root, batch);
}

void VersionTable::saveFork(Moment fork, Batch& batch) const {
  batch.put(makeKey(kForkKey, fork), encodeRecord(forks_.at(fork)));
}

Moment VersionTable::addFork(InodeId origin, Moment base, SessionId owner, Batch& batch) {
  const Moment moment = tick();
  ForkRecord& record = forks_[moment] = {.origin = origin, .base = base, .owner = owner};
  record.root = aliasIn(moment, origin);
  trees_[record.root].fork = moment;
  saveFork(moment, batch);
  return moment;
}

void VersionTable::markFork(Moment fork, Batch& batch) {
  ForkRecord& record = forks_.at(fork);
  unpin(std::exchange(record.mark, addSnapshot({record.root}, batch)));
  saveFork(fork, batch);
}

void VersionTable::endFork(Moment fork, Batch& batch) {
  forks_.at(fork).ended = true;
  saveFork(fork, batch);
  ending_.wakeAll();
}

void VersionTable::releaseBase(Moment fork, Batch& batch) {
  unpin(std::exchange(forks_.at(fork).base, {}));
  saveFork(fork, batch);
}

void VersionTable::forgetFork(Moment fork, Batch& batch) {
  const ForkRecord record = forks_.at(fork);
  unpin(record.mark);
  forks_.erase(fork);
  batch.erase(makeKey(kForkKey, fork));
  forgetAliases(fork, batch);
  Tree& tree = trees_.at(record.root);
  tree.fork = {};
  // A transaction's root has a quota of its own.
  setTree(record.root, record.owner != SessionId{} ? TreeRecord{} : tree.record, batch);
}

Moment VersionTable::addUndo(InodeId root, Batch& batch) {
  const Moment undo = addSnapshot({root}, batch);
  undos_.insert(undo);
  batch.put(makeKey(kUndoKey, undo), encodeRecord(Done{}));
  return undo;
}

void VersionTable::dropUndo(Moment undo, Batch& batch) {
  undos_.erase(undo);
  batch.erase(makeKey(kUndoKey, undo));
  unpin(undo);
  rewritten_.wakeAll();
}

}  // namespace abacus::catalog
