#pragma once

#include <functional>
#include <memory>

#include "rpc/system/loop.h"

namespace abacus {

// Threads for calls that block. They start on demand and take jobs in order.
class Workers {
 public:
  Workers(SystemLoop& loop, size_t mostThreads);
  // Drops the jobs that have not started and waits for those that have.
  ~Workers();

  // Runs `job` on a worker and resumes on the loop. The job runs on if the task is cancelled, so it
  // must own all that it touches.
  Task<> run(std::function<void()> job);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace abacus
