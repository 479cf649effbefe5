#pragma once

#include "rpc/task/environment.h"
#include "runtime/model.h"

namespace abacus {

inline const Conditions kNear{{100e-6, 1e9}};
inline const Conditions kFar{{4e-3, 12e6}};

// Each of 10 synced writes to a cache becomes a read, and then a write of data and parity.
inline Work smallWrites(size_t cut, double seconds) {
  const Load cache{
      .served = {10, 41e3, 10}, .changes = 10, .ended = 10, .done = 82e3, .stallSeconds = seconds};
  Load raid = cache;
  raid.anchored = {40, 123e3, 20};
  return {{cache, raid}, 10, seconds, cut};
}

}  // namespace abacus
