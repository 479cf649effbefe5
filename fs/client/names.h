#pragma once

#include <string>
#include <vector>

#include "rpc/task/lru_map.h"
#include "volume/map.h"

namespace abacus {

// The name by which this client last reached each inode. Only hints: they label stacks, match pins
// and choose a directory object, and none of that affects a result.
class Names {
 public:
  Names(size_t capacity, InodeId root) : names_(capacity), root_(root) {}

  // The volume's, or that of a restricted client's subtree.
  InodeId root() const { return root_; }

  void remember(InodeId inode, InodeId parent, const std::string& name);
  // The root if it is not known.
  InodeId parentOf(InodeId inode);
  // Empty if it is not known.
  std::string nameOf(InodeId inode);
  // From the root. A part that is not known shows as the inode's number.
  std::string pathOf(InodeId inode);
  // The inode and the directories above it, up to the root.
  std::vector<InodeId> lineOf(InodeId inode);

 private:
  struct Name {
    InodeId parent{};
    std::string name;
  };

  LruMap<InodeId, Name> names_;
  InodeId root_;
};

// Whether `path` is `directory` or lies beneath it.
inline bool isWithin(std::string_view path, std::string_view directory) {
  return path.starts_with(directory) &&
         (path.size() == directory.size() || directory == "/" || path[directory.size()] == '/');
}

}  // namespace abacus
