#pragma once

#include "fs/common/node.h"

namespace abacus {

struct Warmed {
  // Where to go on from.
  uint64_t offset = 0;
  // How much the disk cache did not have yet.
  uint64_t fetchedBytes = 0;
  bool finished = false;
};

// Gets the next few MiB of the file's data from `offset` on into the node's disk cache. It checks
// no permission.
Task<Result<Warmed>> warmStep(Node& node, InodeId file, uint64_t offset);

}  // namespace abacus
