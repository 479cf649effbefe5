#pragma once

#include "fs/manager/upkeep/parts.h"
#include "volume/protocol/upkeep.h"

namespace abacus::upkeep {

// Verifies that entries, link counts and parents agree, while the volume is in use. What changes
// during the check is passed over. Stops looking once it has `most` findings.
Task<Result<std::vector<Finding>>> checkNamespace(Parts parts, size_t most);

// Gives each finding one of its inode's paths.
Task<Status> addPaths(Parts parts, std::vector<Finding>& findings);

// Gives a finding about an old record the directory and the latest snapshot that show it.
Task<Finding> inSnapshot(Parts parts, Finding finding, catalog::Moment changed);

}  // namespace abacus::upkeep
