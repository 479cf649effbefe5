#pragma once

#include <functional>

#include "fs/manager/versions/tree_at.h"

namespace abacus::versions {

// A change to a tree that the manager makes itself, such as a merge.
struct Rewrite {
  struct Step {
    // Directories that stay come first, from the top, and those that go come last, from the bottom.
    // So every inode has a way to the root after each step.
    enum class Kind : uint8_t { kDirectory, kFile, kRemovedDirectory };
    Kind kind{};
    int64_t order = 0;
    InodeId inode{};

    auto operator<=>(const Step&) const = default;
  };

  InodeId root{};
  std::vector<Step> steps;
  std::vector<catalog::EntryChange> entries;
  // Gives the new record of each step's inode, just before it is written.
  std::function<Result<Inode>(InodeId)> recordOf;
};

// How many directories there are from this one up.
int64_t depthOf(catalog::Namespace& names, InodeId directory);

// Applies all of it or, also across a crash, nothing. The caller has quiesced the root and taken
// the inodes. `finish` adds to the last batch, which is written but not yet durable on return.
Task<Status> applyRewrite(catalog::Parts parts, Rewrite rewrite,
                          std::function<void(Batch&)> finish);

// Takes a tree back to the snapshot that an unfinished rewrite began with.
Task<Status> undoRewrite(catalog::Parts parts, Moment undo);

}  // namespace abacus::versions
