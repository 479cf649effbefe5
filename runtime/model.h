#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "runtime/protocol.h"

// The cost model: pure functions of measurements, which know nothing of what an object is.

namespace abacus {

// Traffic on one path.
struct Flow {
  double calls = 0;
  double bytes = 0;
  double rounds = 0;
};

// What one object did over some time. See Usage.
struct Load {
  Flow served;
  Flow anchored;
  double changes = 0;
  double ended = 0;
  double done = 0;
  // CPU time, scaled to what it would be on the reference core.
  double cpuSeconds = 0;
  double stallSeconds = 0;
  double contendedSeconds = 0;
  double commitSeconds = 0;
  double cachedBytes = 0;
  // What it served from its cache, and on the other side would have had to fetch.
  double coldBytes = 0;
};

// What one stack did over some time, or several of one shape.
struct Work {
  std::vector<Load> loads;
  double syncs = 0;
  double seconds = 0;
  // Where it ran, and whether another node was changing the same thing on its host.
  size_t cut = 0;
  bool rivals = false;

  void add(const Work& later);
  void fade(double factor);
  // Whether the stack had to wait for what another client held.
  bool contended() const;
  // How long callers were blocked on it, which is 0 for work that is only expected.
  double stallSeconds() const { return loads.front().stallSeconds; }
};

// The state of the client, of its link and of one host.
struct Conditions {
  LinkEstimate link;
  // The share of the link's bandwidth that is in use.
  double linkBusy = 0;
  ProcessorLoad processor;
  hosting::HostState host;
};

// The work between two readings of a stack's meters. For `workLevel`, see MigrationPolicy.
Work workOf(std::span<const Usage> later, std::span<const Usage> earlier, size_t cut,
            size_t workLevel, const Conditions& conditions);

struct Prediction {
  // How long callers would have been blocked.
  double seconds = 0;
  // What the others on the host would have lost by it.
  double harmSeconds = 0;

  double cost() const { return seconds + harmSeconds; }
};

// For the same work with the stack cut at `cut`, under the conditions `there`. `actual` are the
// ones that it ran under. Given those and its own cut, the prediction is what was measured.
Prediction predict(const Work& work, const Conditions& actual, size_t cut, const Conditions& there);

// What a move costs: holding calls, the move itself, and filling caches again on the other side.
double moveSeconds(const Work& work, size_t cut, const Conditions& there);

// The cuts that pins allow.
struct CutRange {
  size_t least = 0;
  size_t most = SIZE_MAX;

  bool allows(size_t cut) const { return cut >= least && cut <= most; }
};

// The share of the time that leaving home must save. Coming home need only save anything.
constexpr double kLeastGain = 0.07;

struct Choice {
  size_t cut = 0;
  // An index into the candidates.
  size_t host = 0;
  double cost = 0;
  // The share of the time at home that this saves.
  double gain = 0;
};

// The best allowed cut, on any candidate whose price the stack's gain can pay. Another candidate is
// chosen over the first only if it is clearly better. If the stack is hosted, the first must be its
// host.
Choice choose(const Work& work, CutRange range, std::span<const Conditions> candidates);

}  // namespace abacus
