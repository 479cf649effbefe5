#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "rpc/link_gauge.h"
#include "runtime/usage.h"

// The cost model: pure functions of measurements, which know nothing of what an object is.

namespace abacus {

// Recent traffic on one path, with older traffic faded out.
struct Flow {
  double calls = 0;
  double bytes = 0;
  double rounds = 0;
};

// What one object has been doing lately.
struct Load {
  Flow served;
  Flow anchored;
  double cpuSeconds = 0;

  void add(const Usage& usage);
  void fade(double factor);
};

struct Conditions {
  // From the client to the servers, and among the servers.
  LinkEstimate clientLink;
  LinkEstimate serverLink;
};

// The seconds that the load would have taken with the stack cut at `cut`.
double predictSeconds(std::span<const Load> loads, size_t cut, const Conditions& conditions);

// The cuts that pins allow.
struct CutRange {
  size_t least = 0;
  size_t most = SIZE_MAX;

  bool allows(size_t cut) const { return cut >= least && cut <= most; }
};

struct Verdict {
  size_t cut = 0;
  double currentSeconds = 0;
  double bestSeconds = 0;
};

// Where the stack should be. That is `current` unless the range forbids it, or another cut would
// have saved a good share of the time and more than `moveSeconds`.
Verdict chooseCut(std::span<const Load> loads, size_t current, CutRange range,
                  const Conditions& conditions, double moveSeconds);

}  // namespace abacus
