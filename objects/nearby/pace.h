#pragma once

#include <algorithm>

#include "rpc/task/bytes.h"
#include "rpc/task/clock.h"

namespace abacus::nearby {

// What sources are compared by: the time that this much takes.
constexpr double kComparedBytes = 256 * kKiB;

// How fast one source has been delivering while it was being waited for. Reads that overlap are not
// counted twice, so a deep queue does not make a fast source look slow.
class Pace {
 public:
  void note(Instant began, Instant now, uint64_t bytes) {
    const Duration waited = now - std::max(began, std::exchange(lastEnd_, now));
    if (bytes < kLeastTimedBytes) return;
    const double weight = std::min(static_cast<double>(bytes) / kRememberedBytes, 1.0);
    const double sample = seconds(waited) * kComparedBytes / static_cast<double>(bytes);
    seconds_ += weight * (sample - seconds_);
  }
  // For kComparedBytes. It starts at 0, so that one slow start does not count for much.
  double estimate() const { return seconds_; }
  // So that a source that was slow is tried again in time.
  void fade() { seconds_ /= 2; }

 private:
  // Less shows the round trip, and not the rate.
  static constexpr uint64_t kLeastTimedBytes = 128 * kKiB;
  static constexpr double kRememberedBytes = 8 * kMiB;

  double seconds_ = 0;
  Instant lastEnd_;
};

}  // namespace abacus::nearby
