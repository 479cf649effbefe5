#pragma once

#include "fs/manager/upkeep/parts.h"

namespace abacus::upkeep {

// A backup names data that may since have been deleted, and that would read as a hole. This marks
// such files so that they give EIO instead, and then lets clients in.
Task<> checkRestoredCatalog(Parts parts);

}  // namespace abacus::upkeep
