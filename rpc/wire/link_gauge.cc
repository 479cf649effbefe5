#include "rpc/wire/link_gauge.h"

#include <algorithm>

#include "rpc/task/bytes.h"

namespace abacus {
namespace {

constexpr Duration kPeriod = 250ms;
constexpr uint64_t kLeastOwnBytes = 32 * kKiB;
// Until it is measured, a link counts as a rack network, or as slower if its round trip is long.
constexpr double kAssumedRoundTripsPerSecond = 1e4;
constexpr double kAssumedBytesPerSecond = 1e9;
constexpr double kAssumedBytesPerRoundTrip = 256 * kKiB;

}  // namespace

void LinkGauge::RecentBest::add(Instant now, double sample) {
  if (now - periodStart_ > kPeriod) {
    previous_ = current_;
    current_ = 0;
    periodStart_ = now;
  }
  current_ = std::max(current_, sample);
}

void LinkGauge::RecentBest::raise(double sample) {
  if (current_ > 0) current_ = std::max(current_, sample);
}

double LinkGauge::RecentBest::valueOr(double fallback) const {
  return current_ > 0 ? std::max(current_, previous_) : fallback;
}

void LinkGauge::observe(Instant now, Duration elapsed, Duration service, uint64_t ownBytes,
                        uint64_t movedBefore) {
  const Duration transit = std::max<Duration>(elapsed - service, 1us);
  const uint64_t moved = movedBytes_ - movedBefore;
  if (ownBytes < kLeastOwnBytes && moved - ownBytes < kLeastOwnBytes) {
    roundTripsPerSecond_.add(now, 1 / seconds(transit));
  } else if (ownBytes < kLeastOwnBytes) {
    roundTripsPerSecond_.raise(1 / seconds(transit));  // it may have queued behind the others
  } else if (moved >= kLeastMovedBytes) {
    bandwidthSeenAt_ = now;
    // Other calls' bytes also moved while the peer was working, so only ours count against transit.
    bytesPerSecond_.add(now, std::max(static_cast<double>(moved) / seconds(elapsed + 1us),
                                      static_cast<double>(ownBytes) / seconds(transit)));
  }
}

LinkEstimate LinkGauge::estimate() const {
  const double roundTrips = roundTripsPerSecond_.valueOr(kAssumedRoundTripsPerSecond);
  const double assumed = std::min(kAssumedBytesPerSecond, kAssumedBytesPerRoundTrip * roundTrips);
  return {1 / roundTrips, bytesPerSecond_.valueOr(assumed)};
}

}  // namespace abacus
