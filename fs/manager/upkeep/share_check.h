#pragma once

#include "fs/manager/upkeep/parts.h"
#include "volume/protocol/upkeep.h"

namespace abacus::upkeep {

// Counts the shared runs of all records again, in one moment of the catalog, and gives up to `most`
// contents whose saved counts are wrong. With a count that is too low data would be deleted too
// soon, and with one that is too high never.
Task<Result<std::vector<Finding>>> checkShares(Index& index, size_t most);

}  // namespace abacus::upkeep
