#include "tests/sim/forest.h"

#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

constexpr size_t kMostTrees = 4;
constexpr size_t kMostSnapshots = 4;

Error differs(std::string_view what, const Forest::Trees& found, const Forest::Trees& right) {
  std::string text = concat(what, " is wrong");
  for (const auto& [label, trees] :
       {std::pair("; found ", &found), std::pair("; expected ", &right)}) {
    for (const auto& [name, tree] : *trees) text += concat(label, name, ':', tree.describe());
  }
  return {EBADMSG, text};
}

}  // namespace

Task<Status> Forest::plant(Client& client) {
  const directory::Create forest{
      .parent = kRootInode, .name = "forest", .mode = S_IFDIR | 0755, .stack = templates_[0]};
  const directory::Found top = CO_TRY(co_await client.create(forest));
  top_ = top.inode;
  const directory::Create first{{}, top_, "first", S_IFDIR | 0755};
  CO_TRY(co_await client.create(first));
  state_.live["first"] = {};
  // It is never reached, but every write then needs credit.
  const versions::SetQuota quota{rootActor(), top_, 256 * kMiB, 200};
  if (world_.random.below(2) == 0) CO_TRY(co_await client.versions().call(quota));
  for (int i = 0; i < 10; ++i) CO_TRY(co_await change(client, "first"));
  co_return co_await client.syncAll();
}

Task<Status> Forest::step(Client& client, bool versioning) {
  const std::string tree = pick(state_.live).first;
  newest_ = {};
  unsynced_ = false;
  const uint64_t choice = world_.random.below(versioning ? 25 : 40);
  const bool anySnapshot = !state_.snapshots.empty();
  if (choice < 5) {
    const bool full = state_.snapshots.size() >= kMostSnapshots;
    return full ? deleteSnapshot(client) : takeSnapshot(client, choice == 0 ? "" : tree);
  }
  if (choice < 7 && anySnapshot) return deleteSnapshot(client);
  if (choice >= 7 && choice < 9 && anySnapshot) return restore(client);
  if (choice == 9 && anySnapshot) return diff(client);
  if (choice >= 10 && choice < 13 && state_.live.size() < kMostTrees) return fork(client, tree);
  if (choice >= 13 && choice < 17 && !forks_.empty()) return merge(client);
  if (choice >= 17 && choice < 19) return transact(client, tree);
  if (choice >= 19 && choice < 21) return share(client, tree);
  if (choice == 21 && state_.live.size() > 1) return fell(client, tree);
  if (choice == 22 && world_.random.below(2) == 0) return convert(client, tree);
  return change(client, tree);
}

void Forest::settle(std::string_view what) {
  world_.trace("done: ", what);
  ++counts_[std::string(what)];
  state_ = *std::exchange(expected_, std::nullopt);
  loose_.clear();
}

// One that a restore brings back is a fork no longer.
void Forest::forgetFelled() {
  std::erase_if(forks_, [this](const auto& each) { return !state_.live.contains(each.first); });
}

void Forest::forgetVersions() {
  for (auto& [name, fork] : forks_) fork.exact = false;
}

Task<Result<InodeId>> Forest::find(Client& client, std::vector<std::string> path) const {
  std::erase(path, "");
  return inodeAt(client, top_, std::move(path));
}

std::vector<std::string> Forest::pathOf(const SnapshotId& snapshot, const std::string& tree) {
  return {snapshot.first, std::string(kSnapshotsName), snapshot.second,
          snapshot.first.empty() ? tree : ""};
}

Task<Result<Forest::Trees>> Forest::readSnapshot(Client& client, SnapshotId snapshot) {
  const InodeId root = CO_TRY(co_await find(client, pathOf(snapshot, "")));
  std::vector<NamedEntry> tops{{snapshot.first, {root}}};
  if (snapshot.first.empty()) tops = CO_TRY(co_await listAll(client, root));
  Trees trees;
  for (const NamedEntry& each : tops) {
    TreeModel tree = CO_TRY(co_await readTree(client, each.entry.inode));
    trees[each.name] = std::move(tree);
  }
  ++counts_["snapshots read"];
  co_return std::move(trees);
}

Task<Status> Forest::sample(Client& client) {
  if (!state_.snapshots.empty() && world_.random.below(2) == 0) {
    const auto snapshot = pick(state_.snapshots);
    const Trees found = CO_TRY(co_await readSnapshot(client, snapshot.first));
    if (found != snapshot.second)
      co_return differs("snapshot " + snapshot.first.second, found, snapshot.second);
    co_return Done{};
  }
  const auto tree = pick(state_.live);
  const std::vector<std::string> path{tree.first};
  const InodeId top = CO_TRY(co_await find(client, path));
  const TreeModel found = CO_TRY(co_await readTree(client, top));
  if (found != tree.second) co_return differs("a live tree", {{tree.first, found}}, {tree});
  co_return Done{};
}

Task<Result<Forest::State>> Forest::readAll(Client& client) {
  State found;
  std::vector<NamedEntry> tops = CO_TRY(co_await listAll(client, top_));
  tops.push_back({"", {top_}});
  for (const NamedEntry& top : tops) {
    if (!top.name.empty()) {
      TreeModel tree = CO_TRY(co_await readTree(client, top.entry.inode));
      found.live[top.name] = std::move(tree);
    }
    const versions::ListSnapshots listing{rootActor(), top.entry.inode};
    const versions::SnapshotList list = CO_TRY(co_await client.versions().call(listing));
    for (const versions::SnapshotInfo& each : list.snapshots) {
      const SnapshotId id{top.name, each.name};
      Trees trees = CO_TRY(co_await readSnapshot(client, id));
      found.snapshots[id] = std::move(trees);
    }
  }
  co_return std::move(found);
}

Task<Status> Forest::audit(Client& client, bool lost) {
  State found = CO_TRY(co_await readAll(client));
  const State after = expected_.value_or(state_);
  for (const auto& [id, trees] : state_.snapshots) {
    if (!found.snapshots.contains(id) && !after.snapshots.contains(id)) continue;
    if (lost && id == newest_) continue;
    if (found.snapshots[id] != trees)
      co_return differs("snapshot " + id.second, found.snapshots[id], trees);
  }
  const auto matches = [&](Trees right) {
    Trees live = found.live;
    live.erase(loose_);
    right.erase(loose_);
    return live == right;
  };
  if (!lost && !matches(state_.live) && !matches(after.live))
    co_return differs("the forest", found.live, after.live);
  for (const auto& [id, trees] : found.snapshots) {
    const auto right = after.snapshots.find(id);
    if (!lost && right != after.snapshots.end() && trees != right->second)
      co_return differs("new snapshot " + id.second, trees, right->second);
  }
  if (expected_)
    ++counts_[lost ? "steps cut short with a loss" : "steps cut short, and found whole or undone"];
  if (lost || expected_) {
    forgetVersions();
    for (auto& [name, fork] : forks_) fork.base.reset();
  }
  state_ = std::move(found);
  forgetFelled();
  expected_.reset();
  loose_.clear();
  co_return Done{};
}

}  // namespace abacus::sim
