#pragma once

#include <optional>

#include "rpc/task/clock.h"
#include "rpc/task/processor.h"

namespace abacus {

// Measures the thread that drives a loop. Call it on that thread only.
class ProcessorGauge {
 public:
  // Call these two before and after each turn of the loop in which tasks run.
  void beginTurn();
  void endTurn(Duration length);

  ProcessorLoad load(Instant now);
  // From the process's control groups, as of a second ago.
  double quota(Instant now);

 private:
  ProcessorLoad load_;
  int calibrations_ = 0;
  Instant measuredAt_;
  Instant quotaReadAt_;
  Duration busy_{};

  // Reading a thread's CPU time takes a system call, so only turns after a long one are timed.
  int turnsToTime_ = 0;
  std::optional<Duration> cpuAtStart_;
  Duration timedLength_{};
  Duration timedCpu_{};
};

}  // namespace abacus
