// The part of Namespace that says which directories, trees and snapshots are above an inode.

#include <algorithm>

#include "fs/manager/catalog/namespace.h"
#include "fs/manager/records.h"

namespace abacus::catalog {
namespace {

constexpr size_t kMostParentsKept = 262144;

}  // namespace

InodeId Namespace::parentOf(InodeId directory, const Parents* staged) {
  if (directory == kRootInode) return {};
  if (isAlias(directory, AliasKind::kPrivate) && versions_.forkRootedAt(directory) != nullptr)
    return {};
  for (const Parents* known : {staged, &std::as_const(parents_)}) {
    if (known == nullptr) continue;
    if (const auto found = known->find(directory); found != known->end()) return found->second;
  }
  const Result<Inode> record = committed(directory);
  if (!record || !record->isDirectory()) return {};
  if (!isInSnapshot(directory)) noteParent(directory, record->parent);
  return record->parent;
}

void Namespace::noteParent(InodeId directory, InodeId parent) {
  if (parents_.size() >= kMostParentsKept) parents_.clear();
  if (parent == InodeId{}) {
    parents_.erase(directory);
  } else {
    parents_[directory] = parent;
  }
}

// A damaged catalog may have a loop. It is found by coming back to a directory that was noted ever
// more rarely on the way.
void Namespace::climb(InodeId directory, const Parents* staged,
                      const std::function<bool(InodeId)>& visit) {
  InodeId noted{};
  for (uint64_t step = 1; directory != InodeId{} && directory != noted && visit(directory);
       ++step) {
    if ((step & (step - 1)) == 0) noted = directory;
    directory = parentOf(directory, staged);
  }
}

bool Namespace::isBeneath(InodeId directory, InodeId root) {
  bool found = false;
  climb(directory, nullptr, [&](InodeId above) {
    found = above == root;
    return !found;
  });
  return found;
}

bool Namespace::isWithin(InodeId id, InodeId root) {
  if (id == root || parents_.contains(id)) return isBeneath(id, root);
  const Result<Inode> record = committed(id);
  if (!record) return false;
  const std::set<InodeId> homes = homesOf(id, *record);
  return std::any_of(homes.begin(), homes.end(),
                     [&](InodeId home) { return isBeneath(home, root); });
}

std::vector<InodeId> Namespace::edgesAbove(InodeId directory) {
  std::vector<InodeId> edges;
  if (versions_.trees().empty() || isInSnapshot(directory)) return edges;
  climb(directory, nullptr, [&](InodeId above) {
    const Tree* tree = versions_.tree(above);
    if (tree != nullptr && tree->isEdge()) edges.push_back(above);
    return true;
  });
  return edges;
}

void Namespace::addSnapshotsAbove(InodeId directory, bool existed, const Parents* staged,
                                  std::set<Moment>& found) {
  if (versions_.countSnapshots() == 0) return;
  Moment born{};
  climb(directory, staged, [&](InodeId above) {
    const Tree* tree = versions_.tree(above);
    if (tree == nullptr) return true;
    if (!tree->living.empty() && *tree->living.rbegin() > born)
      found.insert(*tree->living.rbegin());
    if (existed) born = std::max(born, tree->fork);
    return true;
  });
}

// A later snapshot that is dying may have yet to hand the key's place in its log down.
bool Namespace::hasChangedSince(Moment snapshot, const std::string& key) {
  const auto logged = index_.get(makeKey(kLogKey, snapshot, key));
  if (logged && *logged) return true;
  const std::set<Moment>& dying = versions_.tree(versions_.snapshot(snapshot)->root)->dying;
  if (dying.upper_bound(snapshot) == dying.end()) return false;
  const auto old = oldValue(key, snapshot);
  return old && *old;
}

bool Namespace::isSeenBySnapshot(InodeId id, const Inode& record) {
  if (versions_.countSnapshots() == 0 || record.trueLinks() == 0) return false;
  std::set<Moment> snapshots;
  for (const InodeId home : homesOf(id, record)) addSnapshotsAbove(home, true, nullptr, snapshots);
  const std::string key = makeKey(kInodeKey, id);
  return std::any_of(snapshots.begin(), snapshots.end(),
                     [&](Moment snapshot) { return !hasChangedSince(snapshot, key); });
}

}  // namespace abacus::catalog
