#pragma once

#include <cstdint>

#include "rpc/task/clock.h"
#include "rpc/task/network.h"
#include "rpc/task/processor.h"

namespace abacus {

class Random {
 public:
  virtual ~Random() = default;

  virtual uint64_t next() = 0;

  uint64_t below(uint64_t bound) { return next() % bound; }
  // Between half of `duration` and all of it, so that retries fall out of step.
  Duration jitter(Duration duration) {
    return duration - Duration(below(static_cast<uint64_t>(duration.count()) / 2 + 1));
  }
};

// SplitMix64. The same seed gives the same numbers on every machine, so it keeps no secret.
class SeededRandom final : public Random {
 public:
  explicit SeededRandom(uint64_t seed) : state_(seed) {}

  uint64_t next() override {
    uint64_t mixed = state_ += 0x9E3779B97F4A7C15;
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9;
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EB;
    return mixed ^ (mixed >> 31);
  }

 private:
  uint64_t state_;
};

// All that a node knows of the world, besides a server's Disk. `main` passes the real ones, and
// tests may pass simulated ones.
struct Environment {
  Clock& clock;
  Network& network;
  Random& random;
  Processor& processor;
};

}  // namespace abacus
