#include "fs/manager/versions/tree_at.h"

#include <algorithm>

#include "objects/filter/view_definition.h"

namespace abacus::versions {
namespace {

constexpr size_t kNamesReadAtOnce = 512;

bool haveSameXattrs(const Inode& one, const Inode& other) {
  const auto isInOther = [&](const Xattr& xattr) {
    const std::string* value = other.xattr(xattr.name);
    return value != nullptr && *value == xattr.value;
  };
  return one.xattrs.size() == other.xattrs.size() &&
         std::all_of(one.xattrs.begin(), one.xattrs.end(), isInOther);
}

}  // namespace

Difference Difference::between(const Inode& one, const Inode& other) {
  const bool restacked = one.stack != other.stack;
  return {.data = one.isFile() &&
                  (one.dataVersion != other.dataVersion || one.size != other.size || restacked),
          .attributes = one.mode != other.mode || one.uid != other.uid || one.gid != other.gid ||
                        !haveSameXattrs(one, other) || (one.isDirectory() && restacked),
          .time = one.mtime != other.mtime};
}

InodeId TreeAt::shown(InodeId stored) {
  if (fork_ != Moment{}) return versions_.toOrigin(fork_, stored);
  const auto found = swapped_.find(stored);
  return found != swapped_.end() ? found->second : stored;
}

InodeId TreeAt::stored(InodeId id) {
  return fork_ != Moment{} ? versions_.fromOrigin(fork_, id) : shown(id);
}

InodeId TreeAt::renumber(InodeId file) {
  const InodeId number = versions_.toOrigin(at_, file);
  swapped_[number] = file;
  return swapped_[file] = number;
}

Result<std::optional<Inode>> TreeAt::anywhere(InodeId id) {
  std::optional<Inode> record = TRY(names_.inode(stored(id), at_));
  if (!record || record->trueLinks() == 0) return std::optional<Inode>();
  if (fork_ == Moment{} || id == root_) return record;
  record->parent = shown(record->parent);
  for (InodeId& other : record->otherParents) other = shown(other);
  const std::optional<InodeId> source = sourceDirectoryOf(*record);
  if (source && (versions_.versionOf(*source) == fork_ || names_.isBeneath(*source, stored(root_))))
    setSourceDirectory(*record, shown(*source));
  return record;
}

Result<bool> TreeAt::hasDirectory(InodeId directory) {
  std::vector<InodeId> way;
  bool inside = false;
  for (;;) {
    // Marking the way as it goes also ends a loop.
    const auto [known, added] = directories_.try_emplace(directory, false);
    inside = known->second;
    if (!added) break;
    way.push_back(directory);
    const std::optional<Inode> record = TRY(anywhere(directory));
    inside = record && directory == root_;
    if (!record || inside) break;
    directory = record->parent;
  }
  for (const InodeId each : way) directories_[each] = inside;
  return inside;
}

Result<bool> TreeAt::has(InodeId id, const Inode& record) {
  for (const InodeId home : catalog::homesOf(id, record)) {
    const bool inside = TRY(hasDirectory(home));
    if (inside) return true;
  }
  return false;
}

Result<std::optional<Inode>> TreeAt::inode(InodeId id) {
  std::optional<Inode> record = TRY(anywhere(id));
  if (!record) return record;
  const bool inside = TRY(has(id, *record));
  if (!inside) record.reset();
  return record;
}

Result<std::optional<Entry>> TreeAt::entry(const Name& name) {
  const bool inside = TRY(hasDirectory(name.directory));
  if (!inside) return std::optional<Entry>();
  std::optional<Entry> found = TRY(names_.entry(stored(name.directory), name.text, at_));
  if (found) found->inode = shown(found->inode);
  return found;
}

Task<Result<std::vector<NamedEntry>>> TreeAt::list(InodeId directory) {
  std::vector<NamedEntry> all;
  for (std::optional<std::string> after = ""; after;) {
    catalog::Namespace::Page page =
        CO_TRY(names_.entries(stored(directory), *after, kNamesReadAtOnce, at_));
    for (auto& [name, entry] : page.entries)
      all.push_back({std::move(name), {shown(entry.inode), entry.type}});
    after = std::move(page.through);
    if (after) co_await yield();
  }
  co_return std::move(all);
}

Task<Result<std::vector<Name>>> TreeAt::namesOf(InodeId id, size_t most) {
  std::vector<Name> names;
  const std::optional<Inode> record = CO_TRY(inode(id));
  if (!record || id == root_) co_return names;
  const std::vector<InodeId> directories = catalog::directoriesOf(*record);
  if (std::min(directories.size(), most) == 1) {
    Name hinted{record->parent, record->name};
    const std::optional<Entry> there = CO_TRY(entry(hinted));
    if (inodeIn(there) == id) co_return std::vector{std::move(hinted)};
  }
  for (const InodeId directory : std::set(directories.begin(), directories.end())) {
    const bool inside = CO_TRY(hasDirectory(directory));
    if (!inside || names.size() >= most) continue;
    std::vector<NamedEntry> entries = CO_TRY(co_await list(directory));
    for (NamedEntry& each : entries) {
      if (each.entry.inode == id) names.push_back({directory, std::move(each.name)});
    }
  }
  co_return std::move(names);
}

Task<Result<std::string>> TreeAt::pathOf(InodeId id) {
  if (id == root_) co_return std::string(".");
  std::vector<Name> names = CO_TRY(co_await namesOf(id, 1));
  if (names.empty()) co_return std::string();
  co_return co_await pathOf(std::move(names.front()));
}

Task<Result<std::string>> TreeAt::pathOf(Name name) {
  std::string path = std::move(name.text);
  for (InodeId at = name.directory; at != root_;) {
    if (!places_.contains(at)) {
      std::vector<Name> names = CO_TRY(co_await namesOf(at, 1));
      if (names.empty()) co_return std::string();
      places_[at] = std::move(names.front());
    }
    const Name& place = places_.at(at);
    path.insert(0, place.text + '/');
    at = place.directory;
  }
  co_return std::move(path);
}

}  // namespace abacus::versions
