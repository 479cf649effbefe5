#pragma once

#include <deque>
#include <set>
#include <string>

#include "fs/client/names.h"

namespace abacus {

// Writes that were accepted and then lost, with no descriptor open to report that on. The next
// fsync of the file reports it, and so does the next of each directory above it.
class LostWrites {
 public:
  explicit LostWrites(Names& names) : names_(names) {}

  void note(InodeId inode, int code);
  // Each gives an errno, or 0.
  int takeForFile(InodeId inode);
  int takeForDirectory(InodeId directory);

 private:
  struct Loss {
    // None if it stands for losses that there was no room for, which may have been anywhere.
    InodeId inode{};
    std::string path;
    int code = 0;
    std::set<InodeId> told;
  };

  Names& names_;
  std::deque<Loss> losses_;
};

}  // namespace abacus
