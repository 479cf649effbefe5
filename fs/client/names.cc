#include "fs/client/names.h"

#include "rpc/task/text.h"

namespace abacus {
namespace {

// Stale hints can form a loop.
constexpr int kMostDepth = 2048;

}  // namespace

void Names::remember(InodeId inode, InodeId parent, const std::string& name) {
  names_.find(parent);  // a directory in use stays known
  Name& known = names_[inode];
  known.parent = parent;
  known.name = name;
}

InodeId Names::parentOf(InodeId inode) {
  const Name* known = names_.find(inode);
  return known == nullptr ? root_ : known->parent;
}

std::string Names::nameOf(InodeId inode) {
  const Name* known = names_.find(inode);
  return known == nullptr ? "" : known->name;
}

std::vector<InodeId> Names::lineOf(InodeId inode) {
  std::vector<InodeId> line{inode};
  while (line.back() != root_ && line.size() < kMostDepth) line.push_back(parentOf(line.back()));
  return line;
}

std::string Names::pathOf(InodeId inode) {
  std::string path;
  for (int depth = 0; inode != root_ && depth < kMostDepth; ++depth) {
    const Name* known = names_.find(inode);
    if (known == nullptr) return concat("/<inode ", inode, ">", path);
    path.insert(0, concat('/', known->name));
    inode = known->parent;
  }
  return path.empty() ? "/" : path;
}

}  // namespace abacus
