#pragma once

#include "volume/protocol/versions.h"

namespace abacus::tools {

// A line for each conflict, with its kind and its path.
std::string formatConflicts(const versions::Outcome& outcome);
std::string outcomeJson(const versions::Outcome& outcome);
// Such as "1 file" or "2 files".
std::string counted(uint64_t count, std::string_view noun);

}  // namespace abacus::tools
