#include "tests/sim/tree_model.h"

#include <algorithm>

#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

constexpr size_t kUsualNodes = 9;

template <typename Map>
std::optional<typename Map::mapped_type> valueAt(const Map& map,
                                                 const typename Map::key_type& key) {
  const auto found = map.find(key);
  return found != map.end() ? std::optional(found->second) : std::nullopt;
}

template <typename Map>
std::set<typename Map::key_type> keysOf(const Map& one, const Map& two, const Map& three) {
  std::set<typename Map::key_type> keys;
  for (const Map* map : {&one, &two, &three}) {
    for (const auto& each : *map) keys.insert(each.first);
  }
  return keys;
}

template <typename T>
T chosen(const T& base, const T& theirs, const T& ours, bool& clash) {
  clash = clash || (theirs != base && ours != base && theirs != ours);
  return theirs != base ? theirs : ours;
}

template <typename T>
const T& anyOf(const std::vector<T>& items, Random& random) {
  return items[random.below(items.size())];
}

}  // namespace

std::set<TreeModel::Place> TreeModel::placesOf(NodeId node) const {
  std::set<Place> places;
  for (const auto& [place, each] : entries) {
    if (each == node) places.insert(place);
  }
  return places;
}

std::vector<std::string> TreeModel::pathOf(NodeId node) const {
  if (node == kTopNode) return {};
  const Place place = *placesOf(node).begin();
  std::vector<std::string> path = pathOf(place.first);
  path.push_back(place.second);
  return path;
}

bool TreeModel::isBeneath(NodeId node, NodeId directory) const {
  for (size_t left = nodes.size(); node != directory && left > 0; --left) {
    const std::set<Place> places = placesOf(node);
    if (places.empty()) return false;
    node = places.begin()->first;
  }
  return node == directory;
}

bool TreeModel::isEmpty(NodeId directory) const {
  const auto first = entries.lower_bound({directory, ""});
  return first == entries.end() || first->first.first != directory;
}

void TreeModel::remove(const Place& place) {
  const std::optional<NodeId> node = valueAt(entries, place);
  entries.erase(place);
  if (node && placesOf(*node).empty()) nodes.erase(*node);
}

bool TreeModel::isTree() const {
  const auto isSound = [this](const auto& entry) {
    return nodes.contains(entry.first.first) && nodes.contains(entry.second);
  };
  const auto hangs = [this](const auto& node) {
    return isBeneath(node.first, kTopNode) &&
           (!node.second.directory || placesOf(node.first).size() <= 1);
  };
  return std::all_of(entries.begin(), entries.end(), isSound) &&
         std::all_of(nodes.begin(), nodes.end(), hangs);
}

std::string TreeModel::describe() const {
  std::string text;
  for (const auto& [place, id] : entries) {
    const ModelNode& node = nodes.at(id);
    text += concat(' ', place.first, '/', place.second, '=', id, "(mode ", node.mode, ", size ",
                   node.size);
    for (const uint64_t cell : node.cells) text += node.directory ? "" : concat(' ', cell);
    text += ')';
  }
  return text;
}

TreeOp TreeOp::choose(const TreeModel& tree, Random& random, uint64_t tag) {
  using enum Kind;
  std::vector<NodeId> directories;
  std::vector<NodeId> files;
  for (const auto& [id, node] : tree.nodes) (node.directory ? directories : files).push_back(id);
  for (;;) {
    TreeOp op{anyOf<Kind>({kCreate, kCreate, kWrite, kWrite, kWrite, kTruncate, kPunch, kChmod,
                           kRename, kRename, kLink, kRemove},
                          random)};
    op.tag = tag;
    op.to = {anyOf(directories, random), std::string(1, static_cast<char>('a' + random.below(4)))};
    op.cell = random.below(kCellOffsets.size());
    op.endCell = op.cell + 1 + random.below(kCellOffsets.size() - op.cell);
    const std::optional<NodeId> occupant = valueAt(tree.entries, op.to);
    if (op.kind == kCreate) {
      op.node = static_cast<NodeId>(tag);
      op.directory = random.below(3) == 0;
      if (!occupant && tree.nodes.size() < kUsualNodes) return op;
    } else if (op.kind == kRename || op.kind == kRemove || op.kind == kChmod) {
      if (tree.entries.empty()) continue;
      std::tie(op.from, op.node) = *std::next(
          tree.entries.begin(), static_cast<ptrdiff_t>(random.below(tree.entries.size())));
      op.directory = tree.nodes.at(op.node).directory;
      const bool fits = !occupant || (*occupant != op.node &&
                                      tree.nodes.at(*occupant).directory == op.directory &&
                                      tree.isEmpty(*occupant));
      if (op.kind == kRename ? fits && !tree.isBeneath(op.to.first, op.node)
                             : op.kind == kChmod || tree.isEmpty(op.node))
        return op;
    } else if (!files.empty() && (op.kind != kLink || !occupant)) {
      op.node = anyOf(files, random);
      return op;
    }
  }
}

void TreeOp::applyTo(TreeModel& tree) const {
  using enum Kind;
  if (kind == kCreate) tree.nodes[node] = {directory, 0755};
  if (kind == kRename) tree.remove(to);
  if (kind == kCreate || kind == kRename || kind == kLink) tree.entries[to] = node;
  if (kind == kRename || kind == kRemove) tree.remove(from);
  if (kind == kChmod) tree.nodes.at(node).mode = tag % 07000;
  if (kind != kWrite && kind != kTruncate && kind != kPunch) return;
  ModelNode& file = tree.nodes.at(node);
  if (kind == kTruncate) file.size = kCellOffsets[cell];
  if (kind != kWrite)
    std::fill(&file.cells[cell], file.cells.data() + (kind == kPunch ? endCell : file.cells.size()),
              0);
  const size_t written = kind == kWrite ? cell : 0;
  file.cells[written] = tag;
  file.size = std::max(file.size, kCellOffsets[written] + kCellBytes);
}

std::optional<TreeModel> merged(const TreeModel& base, const TreeModel& theirs,
                                const TreeModel& ours) {
  TreeModel result;
  bool clash = false;
  for (const TreeModel::Place& place : keysOf(base.entries, theirs.entries, ours.entries)) {
    auto was = valueAt(base.entries, place);
    const auto their = valueAt(theirs.entries, place);
    const auto our = valueAt(ours.entries, place);
    // If both have only moved a node away from the name, it is free for either.
    if (was && their != was && our != was && theirs.nodes.contains(*was) &&
        ours.nodes.contains(*was))
      was.reset();
    const auto node = chosen(was, their, our, clash);
    if (node) result.entries[place] = *node;
  }
  for (const NodeId id : keysOf(base.nodes, theirs.nodes, ours.nodes)) {
    const auto node =
        chosen(valueAt(base.nodes, id), valueAt(theirs.nodes, id), valueAt(ours.nodes, id), clash);
    // Each side may have removed another of a file's names.
    if (node && (id == kTopNode || !result.placesOf(id).empty())) result.nodes[id] = *node;
  }
  if (clash || !result.isTree()) return std::nullopt;
  return result;
}

bool overlap(const TreeModel& base, const TreeModel& theirs, const TreeModel& ours) {
  for (const TreeModel::Place& place : keysOf(base.entries, theirs.entries, ours.entries)) {
    const auto was = valueAt(base.entries, place);
    if (was != valueAt(theirs.entries, place) && was != valueAt(ours.entries, place)) return true;
  }
  return std::any_of(base.nodes.begin(), base.nodes.end(), [&](const auto& node) {
    const auto changed = [&](const TreeModel& side) {
      return valueAt(side.nodes, node.first) != node.second ||
             side.placesOf(node.first) != base.placesOf(node.first);
    };
    return changed(theirs) && changed(ours);
  });
}

}  // namespace abacus::sim
