#pragma once

#include <cstdint>

#include "rpc/task/clock.h"

namespace abacus {

struct LinkEstimate {
  double roundTripSeconds = 0;
  double bytesPerSecond = 0;

  Duration roundTrip() const { return durationOf(roundTripSeconds); }
};

// Learns a node's link from the calls that cross it anyway. Queues and busy peers only ever make a
// call look slower, so the best recent sample is the one that describes the link.
class LinkGauge {
 public:
  // Smaller transfers show the latency rather than the bandwidth.
  static constexpr uint64_t kLeastMovedBytes = 128 << 10;

  // Counts bytes as they arrive, or as the peer acknowledges them by replying.
  void moved(uint64_t bytes) { movedBytes_ += bytes; }
  uint64_t movedBytes() const { return movedBytes_; }

  // A call of `ownBytes` took `elapsed`, of which the peer worked on it for `service`.
  // `movedBefore` is what movedBytes() gave when it began.
  void observe(Instant now, Duration elapsed, Duration service, uint64_t ownBytes,
               uint64_t movedBefore);

  LinkEstimate estimate() const;
  // When a transfer was last large enough to show the bandwidth.
  Instant bandwidthSeenAt() const { return bandwidthSeenAt_; }

 private:
  // The highest sample of this period and the one before.
  class RecentBest {
   public:
    void add(Instant now, double sample);
    // For a sample that is likely to be too low.
    void raise(double sample);
    double valueOr(double fallback) const;

   private:
    Instant periodStart_;
    double current_ = 0;
    double previous_ = 0;
  };

  uint64_t movedBytes_ = 0;
  RecentBest roundTripsPerSecond_;
  RecentBest bytesPerSecond_;
  Instant bandwidthSeenAt_;
};

}  // namespace abacus
