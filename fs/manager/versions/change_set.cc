#include "fs/manager/versions/change_set.h"

#include "fs/manager/records.h"
#include "rpc/task/text.h"

namespace abacus::versions {
namespace {

constexpr size_t kLoggedReadAtOnce = 1024;

Error tooManyChanges() {
  return {E2BIG, concat("more than the limit of ", kMostChanges, " names and inodes have changed")};
}

size_t sizeOf(const ChangeSet& changes) { return changes.inodes.size() + changes.names.size(); }

// The tree's latest snapshot before `moment`, living or dying.
Moment snapshotBefore(const catalog::Tree& tree, Moment moment) {
  Moment latest{};
  for (const std::set<Moment>* snapshots : {&tree.living, &tree.dying}) {
    const auto next = snapshots->lower_bound(moment);
    if (next != snapshots->begin()) latest = std::max(latest, *std::prev(next));
  }
  return latest;
}

// No log has what a fork began with. So all is added that lies in a directory which only one of the
// trees has.
Task<Status> addWholeDirectories(ChangeSet& changes, TreeAt& one, TreeAt& other) {
  Pace pace;
  for (std::vector<InodeId> due(changes.inodes.begin(), changes.inodes.end()); !due.empty();) {
    co_await pace.step();
    const InodeId id = due.back();
    due.pop_back();
    const std::optional<Inode> inOne = CO_TRY(one.inode(id));
    if (inOne && !inOne->isDirectory()) continue;
    const std::optional<Inode> inOther = CO_TRY(other.inode(id));
    if (inOne.has_value() == inOther.has_value() || (inOther && !inOther->isDirectory())) continue;
    TreeAt& tree = inOne ? one : other;
    std::vector<NamedEntry> entries = CO_TRY(co_await tree.list(id));
    for (auto& [name, entry] : entries) {
      changes.names.insert({id, std::move(name)});
      if (changes.inodes.insert(entry.inode).second && S_ISDIR(entry.type))
        due.push_back(entry.inode);
    }
    if (sizeOf(changes) > kMostChanges) co_return tooManyChanges();
  }
  co_return Done{};
}

}  // namespace

// A dying snapshot hands its keys to an earlier one, so going backwards misses none of them.
Task<Status> forEachChangedKey(catalog::Parts parts, Moment from, Moment to, std::string prefix,
                               KeyVisitor visit) {
  for (Moment snapshot = to; snapshot > from;) {
    const catalog::SnapshotRecord* first = parts.versions.snapshot(from);
    if (first == nullptr) co_return Error{ENOENT, "the snapshot has been deleted meanwhile"};
    snapshot = snapshotBefore(*parts.versions.tree(first->root), snapshot);
    for (std::string start;;) {
      std::vector<std::pair<std::string, Moment>> page;
      CO_TRY(parts.index.scan(makeKey(catalog::kLogKey, snapshot, prefix), start,
                              [&](std::string_view key, std::string_view value) {
                                const Result<Moment> changed = decodeRecord<Moment>(value);
                                page.emplace_back(catalog::keyInLog(key),
                                                  changed ? *changed : kNow);
                                return page.size() < kLoggedReadAtOnce;
                              }));
      for (const auto& [key, changed] : page) {
        if (!visit(key, changed)) co_return Done{};
      }
      if (page.size() < kLoggedReadAtOnce) break;
      start = makeKey(catalog::kLogKey, snapshot, page.back().first) + '\0';
      co_await yield();
    }
  }
  co_return Done{};
}

Name nameInKey(std::string_view key) {
  return {keyNumber<InodeId>(key, 0),
          std::string(key.substr(std::min(key.size(), 1 + sizeof(InodeId))))};
}

Task<Result<ChangeSet>> changesBetween(catalog::Parts parts, Moment from, Moment to, TreeAt& one,
                                       TreeAt& other) {
  ChangeSet changes;
  const KeyVisitor add = [&](const std::string& key, Moment /*changed*/) {
    Name name = nameInKey(key);
    if (key[0] == catalog::kInodeKey) changes.inodes.insert(one.shown(name.directory));
    if (key[0] == catalog::kEntryKey)
      changes.names.insert({one.shown(name.directory), std::move(name.text)});
    return sizeOf(changes) <= kMostChanges;
  };
  CO_TRY(co_await forEachChangedKey(parts, from, to, "", add));
  if (sizeOf(changes) > kMostChanges) co_return tooManyChanges();
  CO_TRY(co_await addWholeDirectories(changes, one, other));
  co_return std::move(changes);
}

}  // namespace abacus::versions
