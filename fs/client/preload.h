#pragma once

#include <vector>

#include "fs/client/names.h"
#include "fs/common/node.h"

namespace abacus {

// Read-ahead across files. Call it when a file is read from its start. If the reader seems to be
// going through the small files of a directory, gives those that it is likely to want next.
std::vector<InodeId> siblingsToPreload(Node& node, Names& names, LeasedInode& file);

}  // namespace abacus
