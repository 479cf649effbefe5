#pragma once

#include <vector>

#include "volume/node/leased_inode.h"

namespace abacus {

// Follows the changes to files' data from the cache to the catalog, as a client's local log must.
class ChangeWatcher {
 public:
  // A file in a commit.
  struct Committed {
    InodeId inode{};
    uint64_t dataVersion = 0;
    // Whether data came with it, and was all stored, or was lost. With no data, neither is set.
    bool stored = false;
    bool failed = false;
    // This node has taken its last name.
    bool removed = false;
  };

  virtual ~ChangeWatcher() = default;

  // These three follow a change to the cached data, when the record has its new data version.
  virtual void onWritten(const LeasedInode& file, const Extent& written, uint64_t oldVersion) = 0;
  virtual void onRedone(const LeasedInode& file, uint64_t oldVersion) = 0;
  // For a change of size or allocation that is not a write.
  virtual void onReshaped(const LeasedInode& file) = 0;

  // The commit is sent once the first of these has ended, and counts as durable after the second.
  virtual Task<> beforeCommit(const std::vector<Committed>& files) = 0;
  virtual Task<> afterCommit(const std::vector<Committed>& files) = 0;

  // The lease has ended with changes that are not durable. Gives true if the watcher has all of
  // them, so that nothing is lost.
  virtual bool onLeaseLost(const LeasedInode& file) = 0;
};

}  // namespace abacus
