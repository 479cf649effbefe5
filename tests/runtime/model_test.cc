#include "runtime/model.h"

#include "tests/support/catch.h"

namespace abacus {
namespace {

constexpr LinkEstimate kRack{100e-6, 1e9};
constexpr Conditions kNear{kRack, kRack};
constexpr Conditions kFar{{4e-3, 12e6}, kRack};

// Each of 100 writes from above becomes a read, then a write of data and parity.
const std::vector<Load> kSmallWrites = {
    {.served = {200, 410e3, 200}}, {.served = {100, 410e3, 100}, .anchored = {400, 1230e3, 200}}};

TEST_CASE("a prediction adds what crosses each link to the objects' own time") {
  const std::vector<Load> loads = {{{1, 6e6, 10}, {0, 0, 0}, 0.25}, {{0, 0, 0}, {0, 12e6, 100}, 0}};
  CHECK(predictSeconds(loads, 2, kFar) == Approx(0.25 + 1 + 0.4));
  CHECK(predictSeconds(loads, 0, kFar) == Approx(0.25 + 0.5 + 0.04 + 10e-6 + 0.012 + 0.01));
}

TEST_CASE("an object that amplifies traffic leaves home on a slow link only") {
  CHECK(chooseCut(kSmallWrites, 2, {}, kFar, 0.01).cut == 1);
  CHECK(chooseCut(kSmallWrites, 2, {}, kNear, 0.001).cut == 2);
  CHECK(chooseCut(kSmallWrites, 1, {}, kNear, 0.001).cut == 2);
}

TEST_CASE("a stack stays if moving costs more than it saves, unless a pin forbids that") {
  CHECK(chooseCut(kSmallWrites, 2, {}, kFar, 1).cut == 2);
  CHECK(chooseCut(kSmallWrites, 2, {2, 2}, kFar, 0).cut == 2);
  CHECK(chooseCut(kSmallWrites, 2, {0, 0}, kNear, 1).cut == 0);
}

TEST_CASE("calls in flight together are one round, and background calls are none") {
  TrafficMeter meter;
  const uint64_t first = meter.begin(10);
  const uint64_t second = meter.begin(10);
  meter.end(first, 1, true);
  meter.end(second, 1, true);
  CHECK(meter.total.rounds == 1);
  meter.end(meter.begin(10), 1, false);
  meter.end(meter.begin(10), 1, true);
  CHECK(meter.total.rounds == 2);
  CHECK(meter.total.requestBytes + meter.total.replyBytes == 44);
}

}  // namespace
}  // namespace abacus
