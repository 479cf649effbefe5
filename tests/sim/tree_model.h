#pragma once

#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "rpc/task/bytes.h"
#include "rpc/task/environment.h"

// A directory tree as a plain value, which a snapshot or a fork simply copies.
namespace abacus::sim {

// A file has data only in cells at these offsets, which lie in several stripes of any template.
constexpr std::array<uint64_t, 6> kCellOffsets{0,          5000,        300 * kKiB,
                                               600 * kKiB, 1100 * kKiB, 2100 * kKiB};
constexpr uint64_t kCellBytes = 8;

// It is kept as the inode's owner, so it stays the same in every copy.
using NodeId = uint32_t;
constexpr NodeId kTopNode = 0;

struct ModelNode {
  bool directory = false;
  uint32_t mode = 0;
  uint64_t size = 0;
  // The write that each cell has, or 0.
  std::array<uint64_t, kCellOffsets.size()> cells{};

  bool operator==(const ModelNode&) const = default;
};

struct TreeModel {
  using Place = std::pair<NodeId, std::string>;

  std::map<NodeId, ModelNode> nodes{{kTopNode, {true, 0755}}};
  std::map<Place, NodeId> entries;

  std::set<Place> placesOf(NodeId node) const;
  // The names that lead to it.
  std::vector<std::string> pathOf(NodeId node) const;
  bool isBeneath(NodeId node, NodeId directory) const;
  bool isEmpty(NodeId directory) const;
  // Takes the name away, and the node with its last.
  void remove(const Place& place);
  // Whether every node and entry hangs from the top, and no directory does twice.
  bool isTree() const;
  std::string describe() const;
  bool operator==(const TreeModel&) const = default;
};

// One call that a program could make. It is chosen so that it must succeed.
struct TreeOp {
  enum class Kind : uint8_t { kCreate, kWrite, kTruncate, kPunch, kChmod, kRename, kLink, kRemove };

  Kind kind{};
  NodeId node = 0;
  bool directory = false;
  TreeModel::Place from;
  TreeModel::Place to;
  // The first cell, and the one after the last.
  size_t cell = 0;
  size_t endCell = 0;
  // Unique. Every change to a file's data also writes it to a cell, so that each can be seen.
  uint64_t tag = 0;

  static TreeOp choose(const TreeModel& tree, Random& random, uint64_t tag);
  void applyTo(TreeModel& tree) const;
};

// The three-way merge, or nothing if the two sides have changed one thing in different ways or the
// result is no tree.
std::optional<TreeModel> merged(const TreeModel& base, const TreeModel& theirs,
                                const TreeModel& ours);
// Whether both sides have changed one name, or one node's names, data or mode.
bool overlap(const TreeModel& base, const TreeModel& theirs, const TreeModel& ours);

}  // namespace abacus::sim
