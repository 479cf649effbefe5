// The part of Reconciler that turns the arranged names into records.

#include <algorithm>

#include "fs/manager/catalog/quotas.h"
#include "fs/manager/versions/reconciler.h"
#include "rpc/task/text.h"
#include "volume/sharing.h"

namespace abacus::versions {
namespace {

void takeData(Inode& record, const Inode& from, InodeId id) {
  record.stack = from.stack;
  record.size = from.size;
  record.layout = catalog::canShare(from) ? frozen(from.layout, from.size) : from.layout;
  record.layout.content.inode = id;
  record.dataVersion = from.dataVersion;
  record.sparse = from.sparse;
  record.allocatedBytes = from.allocatedBytes;
  record.allocated = from.allocated;
  record.dataLost = from.dataLost;
}

void takeAttributes(Inode& record, const Inode& from) {
  record.mode = from.mode;
  record.uid = from.uid;
  record.gid = from.gid;
  record.xattrs = from.xattrs;
  if (record.isDirectory()) record.stack = from.stack;
}

}  // namespace

// What the result takes of their version of an inode that both have.
Difference Reconciler::takenOf(const Item& item) const {
  if (item.outside) return {};
  if (item.bothChanged()) return rules_.prefer == Prefer::kFork ? item.apart : Difference{};
  if (item.theirChange.matters()) return item.apart;
  return {.time = item.theirChange.time && !item.ourChange.time};
}

InodeId Reconciler::edgeOf(InodeId directory) const {
  const std::vector<InodeId> edges = parts_.names.edgesAbove(directory);
  return edges.empty() ? InodeId{} : edges.front();
}

Result<Reconciler::Place> Reconciler::placeOf(InodeId directory) {
  places_.try_emplace(ours_.root(), Place{0, edgeOf(ours_.root())});
  std::vector<InodeId> way;
  for (InodeId at = directory; !places_.contains(at);) {
    const Item* item = TRY(itemOf(at));
    // Only a hard link leads out of the tree.
    if (at == kRootInode || !item->stays() || way.size() > items_.size())
      return Place{0, edgeOf(directory)};
    way.push_back(at);
    at = item->parent();
  }
  for (auto each = way.rbegin(); each != way.rend(); ++each) {
    const Place& above = places_.at(items_.at(*each).parent());
    const catalog::Tree* tree = parts_.versions.tree(*each);
    places_[*each] = {above.depth + 1, tree != nullptr && tree->isEdge() ? *each : above.tree};
  }
  return places_.at(directory);
}

// For a directory of ours, which is to lie in `tree` if it stays.
Task<Status> Reconciler::checkEdges(InodeId id, const Item& item, InodeId tree) {
  const catalog::Tree* own = parts_.versions.tree(id);
  const bool crosses = item.stays() && !item.added.empty() && tree != edgeOf(item.ours.parent);
  if (!crosses && (item.stays() || own == nullptr || own->named.empty())) co_return Done{};
  const std::string path = CO_TRY(co_await ours_.pathOf(id));
  if (!crosses)
    co_return Error{ENOTEMPTY,
                    concat(path, " would be removed, but has snapshots; delete those first")};
  co_return Error{EXDEV,
                  concat(path, " would move into or out of a directory that has a snapshot, ",
                         "a fork or a quota of its own; remove that first")};
}

Task<Result<Rewrite>> Reconciler::rewrite() {
  using Kind = Rewrite::Step::Kind;
  Rewrite result{ours_.root()};
  result.recordOf = std::bind_front(&Reconciler::recordOf, this);
  for (const auto& [name, entry] : arranged_)
    result.entries.push_back({name.directory, name.text, entry});
  for (const auto& each : items_) {
    co_await pace_.step();
    const InodeId id = each.first;
    const Item& item = each.second;
    const Difference taken = takenOf(item);
    const bool changes = !item.added.empty() || !item.removed.empty() || item.entriesChange ||
                         taken.data || taken.attributes || taken.time;
    if (!changes) continue;
    Place above;
    if (id != ours_.root() && item.stays()) {
      above = CO_TRY(placeOf(item.parent()));
      amounts_[above.tree].first +=
          taken.data || !item.ours.exists ? item.theirs.amount : item.ours.amount;
    }
    if (id != ours_.root() && item.ours.exists)
      amounts_[edgeOf(item.ours.parent)].second += item.ours.amount;
    if (item.isDirectory() && item.ours.exists) CO_TRY(co_await checkEdges(id, item, above.tree));
    if (!item.isDirectory()) {
      result.steps.push_back({Kind::kFile, 0, id});
    } else if (item.stays()) {
      result.steps.push_back({Kind::kDirectory, above.depth, id});
    } else {
      result.steps.push_back({Kind::kRemovedDirectory, -depthOf(parts_.names, id), id});
    }
  }
  co_return std::move(result);
}

std::map<InodeId, Amount> Reconciler::growth() const {
  std::map<InodeId, std::pair<Amount, Amount>> sums;
  for (const auto& [tree, amounts] : amounts_) {
    for (const InodeId root : parts_.quotas.above(tree)) {
      sums[root].first += amounts.first;
      sums[root].second += amounts.second;
    }
  }
  std::map<InodeId, Amount> net;
  for (const auto& [root, sum] : sums) net[root] = sum.first - sum.second;
  return net;
}

Result<Inode> Reconciler::recordOf(InodeId id) {
  const Item& item = items_.at(id);
  const std::optional<Inode> theirs = TRY(theirs_.inode(id));
  std::optional<Inode> ours;
  if (item.ours.exists) ours = TRY(ours_.anywhere(id));
  if (ours.has_value() != item.ours.exists || theirs.has_value() != item.theirs.exists ||
      (!ours && !theirs))
    return Error{EIO, "the catalog's entries contradict its inodes; run 'abacus check'"};

  Inode record = ours ? *ours : *theirs;
  const Difference taken = ours ? takenOf(item) : Difference{record.isFile(), true, true};
  if (taken.data) takeData(record, *theirs, id);
  if (taken.attributes) takeAttributes(record, *theirs);
  record.ctime = FileTime::fromNs(parts_.clock().wallNs());
  if (item.entriesChange && &base_ != &ours_) {
    record.mtime = record.ctime;
  } else if (taken.time) {
    record.mtime = theirs->mtime;
  }
  if (!item.added.empty()) record.name = item.added.front().text;

  if (record.isDirectory()) {
    record.parent = item.parent();
    if (!ours) record.revival = static_cast<uint32_t>(parts_.endpoint.environment().random.next());
    record.entries = item.ours.entries + item.addedEntries;
    record.links =
        item.stays() ? static_cast<uint32_t>((ours ? ours->links : 2) + item.addedDirectories) : 0;
    return record;
  }
  std::vector<InodeId> directories = ours ? catalog::directoriesOf(*ours) : std::vector<InodeId>();
  for (const Name& name : item.removed) {
    const auto found = std::find(directories.begin(), directories.end(), name.directory);
    if (found != directories.end()) directories.erase(found);
  }
  for (const Name& name : item.added) directories.push_back(name.directory);
  catalog::setDirectories(record, std::move(directories));
  return record;
}

}  // namespace abacus::versions
