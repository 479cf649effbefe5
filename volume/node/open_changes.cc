#include "volume/node/open_changes.h"

#include <algorithm>
#include <unordered_map>

namespace abacus {

bool InodeChanges::addData(const std::shared_ptr<LeasedData>& added) {
  if (std::find(data.rbegin(), data.rend(), added) != data.rend()) return false;
  data.push_back(added);
  return true;
}

void InodeChanges::absorbEarlier(InodeChanges earlier) {
  entries.merge(earlier.entries);  // which keeps the later change to a name
  for (const auto& each : earlier.data) addData(each);
  for (Layout& each : earlier.discarded) discarded.push_back(std::move(each));
  for (Receipt& each : earlier.receipts) receipts.push_back(std::move(each));
  published = published || earlier.published;
}

bool OpenChanges::leftBehind(InodeId id) const {
  const auto found = nodes_.find(id);
  return found != nodes_.end() && found->second.leftBehind;
}

InodeChanges& OpenChanges::of(const std::shared_ptr<LeasedInode>& inode) {
  InodeChanges& changes = nodes_[inode->id].changes;
  if (!changes.inode) changes.inode = inode;
  return changes;
}

OpenChanges::Node& OpenChanges::leaderOf(Node& node) {
  Node* leader = &node;
  while (leader->leader != nullptr) leader = leader->leader;
  for (Node* each = &node; each != leader;) each = std::exchange(each->leader, leader);
  return *leader;
}

void OpenChanges::tie(InodeId one, InodeId other) {
  Node& leader = leaderOf(nodes_.at(one));
  Node& follower = leaderOf(nodes_.at(other));
  if (&follower != &leader) follower.leader = &leader;
}

std::vector<std::vector<InodeChanges>> OpenChanges::takeBundles(
    const std::function<bool(InodeId)>& busy) {
  for (auto& [id, node] : nodes_) node.leftBehind = false;
  for (auto& [id, node] : nodes_) {
    if (busy(id)) leaderOf(node).leftBehind = true;
  }
  std::vector<std::vector<InodeChanges>> bundles;
  std::unordered_map<const Node*, size_t> bundleOf;
  for (auto& [id, node] : nodes_) {
    const Node& leader = leaderOf(node);
    node.leftBehind = leader.leftBehind;
    if (node.leftBehind) continue;
    const auto [bundle, added] = bundleOf.try_emplace(&leader, bundles.size());
    if (added) bundles.emplace_back();
    bundles[bundle->second].push_back(std::move(node.changes));
  }
  std::erase_if(nodes_, [](const auto& each) { return !each.second.leftBehind; });
  return bundles;
}

}  // namespace abacus
