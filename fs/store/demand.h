#pragma once

#include "rpc/task/clock.h"

namespace abacus::store {

// Whether users have been asking things of a store just now, so that background work should wait.
class Demand {
 public:
  explicit Demand(const Clock& clock) : clock_(clock) {}

  void note() { until_ = clock_.now() + kBusyTime; }
  bool busy() const { return clock_.now() < until_; }

 private:
  static constexpr Duration kBusyTime = 250ms;

  const Clock& clock_;
  Instant until_;
};

}  // namespace abacus::store
