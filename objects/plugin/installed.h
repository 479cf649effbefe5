#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "rpc/task/result.h"

namespace abacus::plugin {

struct Installed {
  std::string name;
  uint32_t version = 0;
  std::string path;
};

// Looks through the *.so files in the directories, and runs none of them. Version 0 stands for the
// highest. ENOEXEC says what is there instead.
Result<Installed> findInstalled(const std::vector<std::string>& directories,
                                const std::string& name, uint32_t version);

}  // namespace abacus::plugin
