#pragma once

#include "fs/server/server.h"
#include "tools/cli/command.h"

// The options of `serve` that say what a server stores on, and where it is.
namespace abacus::tools {

// DIR, or DIR:SIZE. Only a size with a unit counts, so "a:1" and "a:1G/" are directories.
Accept diskInto(std::vector<DiskConfig>& target);
// [RACK/]HOST.
Accept locationInto(Location& target);
// A volume's format.
Accept formatInto(uint32_t& target);

}  // namespace abacus::tools
