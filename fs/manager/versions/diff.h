#pragma once

#include "fs/manager/versions/change_set.h"

namespace abacus::versions {

// What makes `after` of `before`, in the order of the paths. A directory counts as changed only if
// its attributes are, and a name that has passed to a new file counts as a change of that file.
Task<Result<std::vector<Change>>> describeChanges(ChangeSet changes, TreeAt& before, TreeAt& after);

}  // namespace abacus::versions
