#include "fs/manager/catalog/namespace.h"

#include <algorithm>

#include "fs/manager/records.h"
#include "objects/filter/view_definition.h"
#include "volume/sharing.h"

namespace abacus::catalog {
namespace {

// One name may have an old value for each snapshot.
constexpr size_t kOldValuesPerName = 8;

Error damagedRecord() { return {EIO, "a catalog record is damaged"}; }

// An empty value stands for a record that does not exist.
template <typename Record>
Result<std::optional<Record>> parseValue(std::string_view value) {
  if (value.empty()) return std::optional<Record>();
  Result<Record> record = decodeRecord<Record>(value);
  if (!record) return damagedRecord();
  return std::optional<Record>(record.take());
}

}  // namespace

std::vector<InodeId> directoriesOf(const Inode& record) {
  if (record.trueLinks() == 0) return {};
  if (record.isDirectory()) return {record.parent};
  std::vector<InodeId> directories = record.otherParents;
  directories.resize(std::max<size_t>(std::min(record.links, kMaxLinks), directories.size() + 1),
                     record.parent);
  return directories;
}

void setDirectories(Inode& record, std::vector<InodeId> directories) {
  record.links = static_cast<uint32_t>(directories.size());
  if (!directories.empty() &&
      std::count(directories.begin(), directories.end(), record.parent) == 0)
    record.parent = directories.front();
  std::erase(directories, record.parent);
  record.otherParents = std::move(directories);
}

std::set<InodeId> homesOf(InodeId id, const Inode& record) {
  if (record.isDirectory()) return {id};
  std::set<InodeId> homes(record.otherParents.begin(), record.otherParents.end());
  homes.insert(record.parent);
  return homes;
}

Status Namespace::load() {
  const auto count = TRY(catalog::load<uint64_t>(index_, makeKey(kCountKey)));
  inodeCount_ = count.value_or(1);
  const auto mark = TRY(index_.get(makeKey(kCountedKey)));
  counted_ = mark.has_value();
  return Done{};
}

void Namespace::setCounted(Batch& batch) {
  counted_ = true;
  batch.put(makeKey(kCountedKey), "");
}

void Namespace::countInodes(int64_t added, Batch& batch) {
  if (added == 0) return;
  inodeCount_ += added;
  batch.put(makeKey(kCountKey), encodeRecord(inodeCount_));
}

// Nothing if the key has not changed since that moment.
Result<std::optional<std::string>> Namespace::oldValue(const std::string& key, Moment at) {
  std::optional<std::string> found;
  if (at == kNow) return found;
  TRY(index_.scan(oldValuesKey(key), oldValueKey(key, at) + '\0',
                  [&](std::string_view /*key*/, std::string_view value) {
                    found = value;
                    return false;
                  }));
  if (!found) return found;
  Result<OldValue> old = decodeRecord<OldValue>(*found);
  if (!old) return damagedRecord();
  return std::optional(std::move(old->value));
}

template <typename Record>
Result<std::optional<Record>> Namespace::read(char kind, InodeId id, const std::string& name,
                                              Moment at) {
  if (!isInSnapshot(id)) {
    const std::string key = makeKey(kind, id, name);
    std::optional<std::string> value = TRY(oldValue(key, at));
    if (!value) value = TRY(index_.get(key));
    if (value) return parseValue<Record>(*value);
  }
  const std::optional<VersionTable::Origin> origin = versions_.originOf(id);
  if (!origin) return std::optional<Record>();
  std::optional<Record> record = TRY(read<Record>(kind, origin->inode, name, origin->at));
  if (record) TRY(show(*record, id, *origin));
  return record;
}

Result<bool> Namespace::wasBeneath(InodeId directory, InodeId root, Moment at) {
  for (std::set<InodeId> seen; directory != root;) {
    const std::optional<Inode> record = TRY(inode(directory, at));
    if (!record || !seen.insert(directory).second) return false;
    directory = record->parent;
  }
  return true;
}

// Makes the origin's record into the alias's. It loses the names that are outside the version.
Status Namespace::show(Inode& record, InodeId alias, const VersionTable::Origin& origin) {
  if (canShare(record)) record.layout = frozen(std::move(record.layout), record.size);
  if (record.isFile()) record.layout.content.inode = alias;
  if (origin.inode == origin.root) {
    // The root of a fork gets its place when the fork is made.
    const SnapshotRecord* snapshot = versions_.snapshot(origin.version);
    record.parent =
        snapshot != nullptr ? versions_.tree(origin.root)->record.snapshotsDirectory : InodeId{};
    return Done{};
  }
  if (!record.otherParents.empty()) {
    std::vector<InodeId> directories = directoriesOf(record);
    for (const InodeId home : homesOf(alias, record)) {
      const bool inside = TRY(wasBeneath(home, origin.root, origin.at));
      if (!inside) std::erase(directories, home);
    }
    setDirectories(record, std::move(directories));
  }
  record.parent = versions_.aliasIn(origin.version, record.parent);
  for (InodeId& other : record.otherParents) other = versions_.aliasIn(origin.version, other);
  if (const std::optional<InodeId> source = sourceDirectoryOf(record)) {
    const bool inside = TRY(wasBeneath(*source, origin.root, origin.at));
    if (inside) setSourceDirectory(record, versions_.aliasIn(origin.version, *source));
  }
  return Done{};
}

Status Namespace::show(Entry& entry, InodeId /*alias*/, const VersionTable::Origin& origin) {
  entry.inode = versions_.aliasIn(origin.version, entry.inode);
  return Done{};
}

const Tree* Namespace::treeShownBy(InodeId snapshotsDirectory) const {
  if (!isInSnapshot(snapshotsDirectory)) return nullptr;
  const Tree* tree = versions_.tree(versions_.ownerOfSnapshots(snapshotsDirectory));
  return tree != nullptr && !tree->named.empty() ? tree : nullptr;
}

Inode Namespace::snapshotsRecord(InodeId snapshotsDirectory, const Tree& tree) const {
  Moment latest{};
  for (const auto& [name, moment] : tree.named) latest = std::max(latest, moment);
  const FileTime time = FileTime::fromNs(versions_.snapshot(latest)->info.takenNs);
  Inode record{S_IFDIR | 0555, 0,    0,   static_cast<uint32_t>(2 + tree.named.size()),
               time,           time, time};
  record.parent = versions_.ownerOfSnapshots(snapshotsDirectory);
  record.entries = tree.named.size();
  return record;
}

Entry Namespace::entryOf(Moment snapshot) {
  return {versions_.aliasIn(snapshot, versions_.snapshot(snapshot)->root), S_IFDIR};
}

Result<std::optional<Inode>> Namespace::inode(InodeId id, Moment at) {
  if (const Tree* tree = treeShownBy(id)) return std::optional(snapshotsRecord(id, *tree));
  return read<Inode>(kInodeKey, id, "", at);
}

Result<Inode> Namespace::committed(InodeId id) {
  std::optional<Inode> record = TRY(inode(id));
  if (!record) return Error{ESTALE};
  return std::move(*record);
}

Result<std::optional<Entry>> Namespace::entry(InodeId directory, const std::string& name,
                                              Moment at) {
  const Tree* tree = treeShownBy(directory);
  if (tree == nullptr) return read<Entry>(kEntryKey, directory, name, at);
  const auto found = tree->named.find(name);
  return found != tree->named.end() ? std::optional(entryOf(found->second)) : std::nullopt;
}

Result<Total> Namespace::total(InodeId directory) {
  const std::optional<Total> saved = TRY(read<Total>(kUsageKey, directory, "", kNow));
  return saved.value_or(Total{});
}

Result<Amount> Namespace::usage(InodeId directory) {
  const Total exact = TRY(total(directory));
  return exact.clamped();
}

Result<Namespace::Slots> Namespace::storedSlots(InodeId directory, const std::string& after,
                                                size_t most) {
  const std::string prefix = makeKey(kEntryKey, directory);
  Slots found;
  bool damaged = false;
  TRY(index_.scan(prefix, prefix + after + '\0', [&](std::string_view key, std::string_view value) {
    if (found.names.size() == most) found.through = found.names.back().first;
    const auto entry = parseValue<Entry>(value);
    damaged = !entry;
    if (damaged || found.through) return false;
    found.names.emplace_back(key.substr(prefix.size()), *entry);
    return true;
  }));
  if (damaged) return Error{EIO, "a directory entry in the catalog is damaged"};
  return found;
}

Result<Namespace::Slots> Namespace::oldSlots(InodeId directory, const std::string& after,
                                             size_t most, Moment at) {
  const std::string prefix = makeKey(kOldValueKey, makeKey(kEntryKey, directory));
  Slots found;
  std::string last;
  size_t visited = 0;
  bool damaged = false;
  TRY(index_.scan(prefix, prefix + after + '\1', [&](std::string_view key, std::string_view value) {
    const std::string_view name =
        key.substr(prefix.size(), key.find('\0', prefix.size()) - prefix.size());
    if (name != last && visited >= kOldValuesPerName * most) found.through = last;
    if (found.through) return false;
    ++visited;
    last = name;
    if (momentOfOldValue(key) <= at || (!found.names.empty() && found.names.back().first == name))
      return true;
    const Result<OldValue> old = decodeRecord<OldValue>(value);
    const auto entry = old ? parseValue<Entry>(old->value) : old.error();
    damaged = !entry;
    if (entry) found.names.emplace_back(name, *entry);
    return !damaged;
  }));
  if (damaged) return damagedRecord();
  return found;
}

Namespace::Slots Namespace::overlaid(Slots over, Slots under) {
  Slots both{{}, over.through};
  if (under.through && (!both.through || *under.through < *both.through))
    both.through = under.through;
  const auto byName = [](const auto& one, const auto& other) { return one.first < other.first; };
  std::set_union(over.names.begin(), over.names.end(), under.names.begin(), under.names.end(),
                 std::back_inserter(both.names), byName);
  while (both.through && !both.names.empty() && both.names.back().first > *both.through)
    both.names.pop_back();
  return both;
}

Result<Namespace::Slots> Namespace::slots(InodeId directory, const std::string& after, size_t most,
                                          Moment at) {
  Slots own;
  if (!isInSnapshot(directory)) own = TRY(storedSlots(directory, after, most));
  if (!isInSnapshot(directory) && at != kNow) {
    Slots old = TRY(oldSlots(directory, after, most, at));
    own = overlaid(std::move(old), std::move(own));
  }
  const std::optional<VersionTable::Origin> origin = versions_.originOf(directory);
  if (!origin) return own;
  Slots shown = TRY(slots(origin->inode, after, most, origin->at));
  for (auto& [name, entry] : shown.names) {
    if (entry) TRY(show(*entry, directory, *origin));
  }
  return overlaid(std::move(own), std::move(shown));
}

Result<Namespace::Page> Namespace::entries(InodeId directory, const std::string& after, size_t most,
                                           Moment at) {
  Page page;
  if (const Tree* tree = treeShownBy(directory)) {
    for (auto each = tree->named.upper_bound(after); each != tree->named.end(); ++each)
      page.entries.push_back({each->first, entryOf(each->second)});
  } else {
    Slots found = TRY(slots(directory, after, most, at));
    page.through = std::move(found.through);
    for (auto& [name, entry] : found.names) {
      if (entry) page.entries.push_back({std::move(name), *entry});
    }
  }
  if (page.entries.size() > most) {
    page.entries.resize(most);
    page.through = page.entries.back().name;
  }
  return page;
}

}  // namespace abacus::catalog
