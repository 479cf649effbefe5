#pragma once

#include <functional>
#include <set>

#include "fs/manager/versions/tree_at.h"

namespace abacus::versions {

// Visits the keys that start with `prefix` and have changed beneath the root of the snapshot `from`
// between its moment and `to`, while `visit` returns true. It may visit a key twice, and some that
// changed only later.
using KeyVisitor = std::function<bool(const std::string& key, Moment changed)>;
Task<Status> forEachChangedKey(catalog::Parts parts, Moment from, Moment to, std::string prefix,
                               KeyVisitor visit);

// The name that an entry's key stands for.
Name nameInKey(std::string_view key);

// At least all that differs between two versions of a tree.
struct ChangeSet {
  std::set<InodeId> inodes;
  std::set<Name> names;
};

// `from` is the earlier one's snapshot and `to` the later one's moment, in either order of the
// trees. E2BIG past kMostChanges.
Task<Result<ChangeSet>> changesBetween(catalog::Parts parts, Moment from, Moment to, TreeAt& one,
                                       TreeAt& other);

}  // namespace abacus::versions
