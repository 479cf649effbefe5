#pragma once

#include <cstdint>
#include <string>

#include "rpc/task/clock.h"

namespace abacus {

// How an inode has been used on this node, from which directory::Lookahead and siblingsToPreload()
// guess what to fetch next. A wrong hint costs time, and never changes a result.
struct ReadHints {
  // Of a directory: how many of its children's leases, and of its small files' data, a caller had
  // to wait for.
  uint32_t childMisses = 0;
  uint32_t readMisses = 0;
  // Of a directory: how many of its preloaded files were then read.
  uint32_t preloadHits = 0;
  // Of a file: its data was fetched on a guess, and nobody has read it yet.
  bool preloaded = false;
  // Of a directory: when a walk of the tree was last in it, and the last children that the walk
  // has listed and removed.
  Instant listedAt;
  std::string walkedTo;
  std::string removedTo;
};

}  // namespace abacus
