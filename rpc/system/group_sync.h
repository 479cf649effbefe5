#pragma once

#include <functional>

#include "rpc/system/workers.h"

namespace abacus {

// Lets callers share a blocking flush, and skips it when nothing has changed.
class GroupSync {
 public:
  // `flush` is a job for `workers`. Once `failed` gives true, it must do so for good.
  GroupSync(Workers& workers, std::function<void()> flush, std::function<bool()> failed = nullptr)
      : workers_(workers), flush_(std::move(flush)), failed_(std::move(failed)) {}

  void changed() { ++changes_; }
  // Returns after a flush that began after the latest change, and never after a failure.
  Task<> sync();

 private:
  bool failed() const { return failed_ && failed_(); }
  Task<> flushWhileWanted();

  Workers& workers_;
  std::function<void()> flush_;
  std::function<bool()> failed_;
  // Counts from 1, so that the first sync flushes whatever a killed process left unflushed.
  uint64_t changes_ = 1;
  uint64_t wanted_ = 0;
  uint64_t durable_ = 0;
  WaitList flushed_;
  TaskGroup flusher_;
};

}  // namespace abacus
