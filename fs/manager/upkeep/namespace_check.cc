#include "fs/manager/upkeep/namespace_check.h"

#include <algorithm>
#include <map>
#include <set>

#include "fs/manager/records.h"
#include "fs/manager/versions/tree_at.h"
#include "rpc/task/text.h"

namespace abacus::upkeep {
namespace {

constexpr size_t kEntryPage = 1024;

// The entry is null if it cannot be decoded.
using EntryVisitor = std::function<void(InodeId directory, std::string_view name, const Entry*)>;

using InodeVisitor = std::function<void(InodeId id, const std::optional<Inode>& record)>;

// Whether it is a fork's alias, of which the catalog may store any part or none.
bool showsOrigin(const Parts& parts, InodeId id) { return parts.versions.originOf(id).has_value(); }

// Walks each fork for the entries of its aliases. Other directories in it only lead to more.
Task<Status> forEachForkEntry(Parts parts, const EntryVisitor& visitor) {
  std::set<InodeId> seen;
  for (const auto& [moment, fork] : parts.versions.forks()) {
    if (!fork.ended) seen.insert(fork.root);
  }
  for (std::vector<InodeId> due(seen.begin(), seen.end()); !due.empty();) {
    const InodeId directory = due.back();
    due.pop_back();
    for (std::optional<std::string> after = ""; after; co_await yield()) {
      const auto page = CO_TRY(parts.names.entries(directory, *after, kEntryPage));
      after = page.through;
      for (const auto& [name, entry] : page.entries) {
        visitor(directory, name, &entry);
        if (S_ISDIR(entry.type) && seen.insert(entry.inode).second) due.push_back(entry.inode);
      }
    }
  }
  co_return Done{};
}

Task<Status> forEachEntry(Parts parts, EntryVisitor visitor) {
  const Index::Visitor stored = [&](std::string_view key, std::string_view value) {
    const auto directory = keyNumber<InodeId>(key, 0);
    if (value.empty() || showsOrigin(parts, directory)) return true;
    const Result<Entry> entry = decodeRecord<Entry>(value);
    visitor(directory, key.substr(std::min(key.size(), 1 + sizeof(InodeId))),
            entry ? &*entry : nullptr);
    return true;
  };
  CO_TRY(co_await catalog::scanInPages(parts.index, makeKey(catalog::kEntryKey), stored));
  const EntryVisitor shown = [&](InodeId directory, std::string_view name, const Entry* entry) {
    if (showsOrigin(parts, directory)) visitor(directory, name, entry);
  };
  co_return co_await forEachForkEntry(parts, shown);
}

// The record is nothing if it cannot be decoded.
Task<Status> forEachStoredInode(Parts parts, InodeVisitor visitor) {
  for (InodeScan scan(parts.index, false);;) {
    const std::vector<ScannedInode> page = CO_TRY(co_await scan.next());
    if (page.empty()) co_return Done{};
    for (const ScannedInode& each : page) visitor(each.id, each.record);
  }
}

// What the entries say of one inode. Any change to them also changes its ctime.
struct Tally {
  InodeId id{};
  FileTime ctime;
  uint32_t names = 0;
  uint32_t subdirectories = 0;
  uint64_t entries = 0;
};

class NamespaceCheck {
 public:
  NamespaceCheck(Parts parts, size_t most) : parts_(parts), most_(most) {}

  Task<Status> run();

  std::vector<Finding> findings;

 private:
  bool isOnlyShown(InodeId inode) const;
  Tally* tallyOf(InodeId inode);
  void report(InodeId inode, std::string detail);
  void checkEntry(InodeId directory, std::string_view name, const Entry* entry);
  void checkCounts(const Tally& tally, const Inode& record);
  bool reachesRoot(InodeId directory);
  bool isBeingDeleted(InodeId inode);

  Parts parts_;
  size_t most_;
  // Ascending.
  std::vector<Tally> tallies_;
  // Of the inodes that a fork shows and has no record of. Those have never changed, so the count
  // can begin when their first name is met, and one walk of the fork is enough.
  std::map<InodeId, Tally> shown_;
};

Task<Status> NamespaceCheck::run() {
  const InodeVisitor begin = [this](InodeId id, const std::optional<Inode>& record) {
    if (record) tallies_.push_back({id, record->ctime});
  };
  CO_TRY(co_await forEachStoredInode(parts_, begin));
  std::sort(tallies_.begin(), tallies_.end(),
            [](const Tally& a, const Tally& b) { return a.id < b.id; });
  const EntryVisitor count = std::bind_front(&NamespaceCheck::checkEntry, this);
  CO_TRY(co_await forEachEntry(parts_, count));
  const InodeVisitor compare = [this](InodeId id, const std::optional<Inode>& record) {
    if (!record) return report(id, "its record is damaged");
    const Tally* tally = tallyOf(id);
    if (tally != nullptr && tally->ctime == record->ctime) checkCounts(*tally, *record);
  };
  CO_TRY(co_await forEachStoredInode(parts_, compare));
  size_t compared = 0;
  for (const auto& [id, tally] : shown_) {
    if (++compared % kEntryPage == 0) co_await yield();
    const catalog::ForkRecord* fork = parts_.versions.fork(parts_.versions.versionOf(id));
    if (fork == nullptr || fork->ended || !isOnlyShown(id)) continue;
    if (const Result<Inode> record = parts_.names.committed(id)) checkCounts(tally, *record);
  }
  co_return Done{};
}

bool NamespaceCheck::isOnlyShown(InodeId inode) const {
  return catalog::storedInode(parts_.index, inode).code() == ESTALE;
}

Tally* NamespaceCheck::tallyOf(InodeId inode) {
  const auto found = std::partition_point(tallies_.begin(), tallies_.end(),
                                          [&](const Tally& tally) { return tally.id < inode; });
  if (found != tallies_.end() && found->id == inode) return &*found;
  const auto shown = shown_.find(inode);
  return shown != shown_.end() ? &shown->second : nullptr;
}

// The records of a transaction that has ended go in no particular order, and its mark lists them.
bool NamespaceCheck::isBeingDeleted(InodeId inode) {
  for (const auto& [moment, fork] : parts_.versions.forks()) {
    if (!fork.ended || fork.owner == SessionId{}) continue;
    if (parts_.versions.versionOf(inode) == moment ||
        parts_.names.hasChangedSince(fork.mark, makeKey(catalog::kInodeKey, inode))) {
      return true;
    }
  }
  return false;
}

void NamespaceCheck::report(InodeId inode, std::string detail) {
  if (findings.size() >= most_ || isBeingDeleted(inode)) return;
  findings.push_back({Condition::kInconsistent, inode, {}, std::move(detail)});
}

void NamespaceCheck::checkEntry(InodeId directory, std::string_view name, const Entry* entry) {
  if (Tally* parent = tallyOf(directory)) {
    ++parent->entries;
    if (entry != nullptr && S_ISDIR(entry->type)) ++parent->subdirectories;
  } else if (parts_.names.committed(directory).code() == ESTALE) {
    report(directory, concat("it does not exist, yet has an entry ", name));
  }
  if (entry == nullptr) return report(directory, concat("its entry ", name, " is damaged"));
  const Result<Inode> record = parts_.names.committed(entry->inode);
  if (Tally* child = tallyOf(entry->inode)) {
    ++child->names;
  } else if (record && isOnlyShown(entry->inode)) {
    shown_[entry->inode] = {entry->inode, record->ctime, 1};
  }
  if (record.code() == ESTALE) return report(entry->inode, "it has a name but does not exist");
  if (!record) return;
  if ((record->mode & S_IFMT) != entry->type) report(entry->inode, "its entry has another type");
  if (!record->isNamedIn(directory)) {
    report(entry->inode, "it names another directory as its parent");
  }
}

void NamespaceCheck::checkCounts(const Tally& tally, const Inode& record) {
  const auto expect = [&](uint64_t recorded, uint64_t counted, const char* what) {
    if (recorded == counted) return;
    report(tally.id, concat("it should have ", recorded, ' ', what, " and has ", counted));
  };
  if (record.isFile() && (!validate(record.layout) || record.layout.content.inode != tally.id)) {
    report(tally.id, "its layout is malformed");
  } else if (const Status sound = validate(record); !sound) {
    report(tally.id, sound.error().message);
  }
  expect(record.entries, tally.entries, "entries");
  if (!record.isDirectory() || record.links == 0)
    return expect(record.trueLinks(), tally.names, "names");
  expect(parts_.names.parentOf(tally.id) == InodeId{} ? 0 : 1, tally.names, "names");
  expect(record.links, 2 + uint64_t{tally.subdirectories}, "links");
  if (!reachesRoot(tally.id)) report(tally.id, "its parents do not lead to the root");
}

bool NamespaceCheck::reachesRoot(InodeId directory) {
  for (std::set<InodeId> seen; directory != kRootInode;) {
    const Result<Inode> record = parts_.names.committed(directory);
    if (!record || !seen.insert(directory).second) return false;
    directory = record->parent;
  }
  return true;
}

}  // namespace

Task<Result<std::vector<Finding>>> checkNamespace(Parts parts, size_t most) {
  NamespaceCheck check(parts, most);
  CO_TRY(co_await check.run());
  co_return std::move(check.findings);
}

Task<Status> addPaths(Parts parts, std::vector<Finding>& findings) {
  if (findings.empty()) co_return Done{};
  std::set<InodeId> wanted;
  for (const Finding& finding : findings) wanted.insert(finding.inode);
  std::map<InodeId, std::pair<InodeId, std::string>> places;
  const EntryVisitor note = [&](InodeId directory, std::string_view name, const Entry* entry) {
    if (entry != nullptr && (S_ISDIR(entry->type) || wanted.contains(entry->inode))) {
      places.try_emplace(entry->inode, directory, name);
    }
  };
  CO_TRY(co_await forEachEntry(parts, note));
  for (Finding& finding : findings) {
    InodeId at = finding.inode;
    std::string path;
    for (std::set<InodeId> seen; places.contains(at) && seen.insert(at).second;) {
      path.insert(0, '/' + places[at].second);
      at = places[at].first;
    }
    if (at == kRootInode) finding.path = path.empty() ? "/" : path;
  }
  co_return Done{};
}

Task<Finding> inSnapshot(Parts parts, Finding finding, catalog::Moment changed) {
  std::map<catalog::Moment, catalog::SnapshotRecord, std::greater<>> candidates;
  for (const auto& [root, tree] : parts.versions.trees()) {
    catalog::Moment latest{};
    for (const auto& [name, moment] : tree.named) {
      if (moment < changed) latest = std::max(latest, moment);
    }
    if (latest != catalog::Moment{}) candidates[latest] = *parts.versions.snapshot(latest);
  }
  std::string place = "what a fork came from";
  for (const auto& each : candidates) {
    versions::TreeAt tree(parts, each.second.root, each.first);
    const Result<std::string> path = co_await tree.pathOf(finding.inode);
    if (!path || path->empty()) continue;
    place = concat(kSnapshotsName, '/', each.second.info.name, '/', *path,
                   ", and perhaps in earlier snapshots");
    finding.inode = each.second.root;
    break;
  }
  finding.detail = concat("in ", place, ": ", finding.detail);
  co_return std::move(finding);
}

}  // namespace abacus::upkeep
