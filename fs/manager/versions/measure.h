#pragma once

#include "fs/manager/versions/tree_at.h"

namespace abacus::versions {

// Gives every directory its usage, in a volume that has not kept it so far. It reads every inode,
// and nobody may write meanwhile.
Task<Status> countUsage(catalog::Parts parts);

// Sets the report's figures for the snapshots of the directory and of those beneath it. It reads
// what has changed since the oldest of them.
Task<Status> measureSnapshots(catalog::Parts parts, InodeId directory, UsageReport& report);

}  // namespace abacus::versions
