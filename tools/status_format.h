#pragma once

#include <string>

#include "fs/report.h"

namespace abacus::tools {

// For a terminal: the volume, its servers, the busiest objects and the latest moves.
std::string statusAsText(const StatusReport& report);
// All of the report. A path that is not UTF-8 comes with a "path_hex" that has its exact bytes.
std::string statusAsJson(const StatusReport& report);

}  // namespace abacus::tools
