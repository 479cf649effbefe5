#include "runtime/model.h"

#include <algorithm>

namespace abacus {
namespace {

// The share of the time that a move must save. It keeps noise from moving anything.
constexpr double kLeastGain = 0.15;
// What encoding, sending and dispatching one call costs beyond the link's own time.
constexpr double kSecondsPerRemoteCall = 10e-6;

void addTraffic(Flow& flow, const Traffic& traffic) {
  flow.calls += static_cast<double>(traffic.calls);
  flow.bytes += static_cast<double>(traffic.requestBytes + traffic.replyBytes);
  flow.rounds += static_cast<double>(traffic.rounds);
}

double crossingSeconds(const Flow& flow, const LinkEstimate& link) {
  return flow.rounds * link.roundTripSeconds + flow.bytes / link.bytesPerSecond +
         flow.calls * kSecondsPerRemoteCall;
}

}  // namespace

void Load::add(const Usage& usage) {
  addTraffic(served, usage.served);
  addTraffic(anchored, usage.anchored);
  cpuSeconds += static_cast<double>(usage.cpuNs) / 1e9;
}

void Load::fade(double factor) {
  for (Flow* flow : {&served, &anchored}) {
    *flow = {flow->calls * factor, flow->bytes * factor, flow->rounds * factor};
  }
  cpuSeconds *= factor;
}

double predictSeconds(std::span<const Load> loads, size_t cut, const Conditions& conditions) {
  double total = 0;
  for (size_t level = 0; level < loads.size(); ++level) {
    const Load& load = loads[level];
    total += load.cpuSeconds;
    total +=
        crossingSeconds(load.anchored, level < cut ? conditions.clientLink : conditions.serverLink);
    if (level == cut) total += crossingSeconds(load.served, conditions.clientLink);
  }
  return total;
}

Verdict chooseCut(std::span<const Load> loads, size_t current, CutRange range,
                  const Conditions& conditions, double moveSeconds) {
  // From the bottom, so that each further object leaves home only if that is clearly better.
  size_t cut = std::min(range.most, loads.size());
  Verdict best{cut, predictSeconds(loads, current, conditions),
               predictSeconds(loads, cut, conditions)};
  while (cut-- > range.least) {
    const double time = predictSeconds(loads, cut, conditions);
    if (time < (1 - kLeastGain) * best.bestSeconds) best = {cut, best.currentSeconds, time};
  }
  const double gain = best.currentSeconds - best.bestSeconds;
  if (range.allows(current) && (gain <= kLeastGain * best.currentSeconds || gain <= moveSeconds)) {
    best.cut = current;
  }
  return best;
}

}  // namespace abacus
