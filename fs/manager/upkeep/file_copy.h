#pragma once

#include <functional>

#include "fs/manager/upkeep/parts.h"

namespace abacus::upkeep {

// Copies a file's data into the fresh content `to` while the file stays in use, and then makes that
// its layout in one commit. Users wait only while the last of their own changes are copied. Holes
// stay holes. Until the commit the file is as it was, and after a crash the sweep deletes the copy.
//
// ESTALE if the file was deleted, or left `from`, in the meantime.
Task<Status> copyFile(Parts parts, Layout from, Layout to,
                      std::function<void(uint64_t bytes)> onCopied);

}  // namespace abacus::upkeep
