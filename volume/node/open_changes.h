#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "volume/node/leased_inode.h"

namespace abacus {

// What has changed of one inode, beside its record, and has yet to be committed.
struct InodeChanges {
  struct Receipt {
    catalog::Receipt receipt;
    // If set, says whether the reply is still true once the data has been written.
    std::function<bool()> holds;
  };

  std::shared_ptr<LeasedInode> inode;
  std::map<std::string, std::optional<Entry>> entries;
  // More than one if the file's content was replaced.
  std::vector<std::shared_ptr<LeasedData>> data;
  std::vector<Layout> discarded;
  std::vector<Receipt> receipts;
  // The file has been renamed or linked, or a directory above it renamed.
  bool published = false;
  // The most that the variable parts of its record have taken.
  size_t recordBytes = 0;

  size_t count() const {
    return 1 + entries.size() + data.size() + discarded.size() + receipts.size();
  }
  // Returns false if it was there already.
  bool addData(const std::shared_ptr<LeasedData>& added);
  // Takes in changes that were made before these.
  void absorbEarlier(InodeChanges earlier);
};

// The changes that no round has taken yet. Inodes that one operation changed are tied, and each
// bundle of tied inodes is taken whole or not at all.
class OpenChanges {
 public:
  bool contains(InodeId id) const { return nodes_.contains(id); }
  // Whether the last takeBundles() had to leave this inode behind.
  bool leftBehind(InodeId id) const;

  // Starts an empty set of changes if the inode has none.
  InodeChanges& of(const std::shared_ptr<LeasedInode>& inode);
  // Both must have changes.
  void tie(InodeId one, InodeId other);
  // Takes out each bundle in which no inode is `busy`.
  std::vector<std::vector<InodeChanges>> takeBundles(const std::function<bool(InodeId)>& busy);

  template <typename Visit>
  void forEach(Visit visit) const {
    for (const auto& [id, node] : nodes_) visit(node.changes);
  }

 private:
  // A member of a disjoint-set forest.
  struct Node {
    InodeChanges changes;
    // Null for the node that stands for its bundle.
    Node* leader = nullptr;
    bool leftBehind = false;
  };

  static Node& leaderOf(Node& node);

  std::map<InodeId, Node> nodes_;
};

}  // namespace abacus
