#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <utility>

#include "rpc/task/result.h"
#include "volume/map.h"

namespace abacus {

// The latest changes that this node accepted and will never store, so that a later sync can fail.
class LossLog {
 public:
  // `code` is the errno to give the writer.
  void report(InodeId inode, int code);
  // How many losses there have ever been.
  uint64_t count() const { return count_; }
  // The error of a change to the inode that was lost after count() gave `count`. EIO if the log no
  // longer reaches back that far.
  Status lostSince(InodeId inode, uint64_t count) const;

  // If set, is told of each loss.
  std::function<void(InodeId, int code)> onLost;

 private:
  uint64_t count_ = 0;
  std::deque<std::pair<InodeId, int>> latest_;
};

}  // namespace abacus
