#pragma once

#include <atomic>
#include <mutex>
#include <optional>

#include "rpc/task/result.h"

namespace abacus {

// The first thing to have gone wrong with a disk, or with an index. Any thread may use it.
class DiskFault {
 public:
  // From now on raise() leaves the process running.
  void contain() { contained_ = true; }
  bool contained() const { return contained_; }

  // For a failure after which what was written cannot be trusted to be on the disk.
  void raise(const Error& why) {
    if (!contained_) panic(why.describe());
    note(why);
  }
  // For a failure that is no reason to stop the process.
  void note(const Error& why) {
    const std::lock_guard lock(mutex_);
    if (!first_) first_ = why;
    happened_ = true;
  }

  bool happened() const { return happened_; }
  std::optional<Error> first() const {
    const std::lock_guard lock(mutex_);
    return first_;
  }

 private:
  std::atomic<bool> contained_ = false;
  std::atomic<bool> happened_ = false;
  mutable std::mutex mutex_;
  std::optional<Error> first_;
};

}  // namespace abacus
