#include "runtime/model.h"

#include "tests/runtime/sample_work.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

size_t bestCut(const Work& work, const Conditions& conditions, CutRange range = {}) {
  return choose(work, range, {&conditions, 1}).cut;
}

// Reads 100 MB in a second of CPU, and passes on 1%.
Work costlyFilter() {
  return {{{.served = {25, 1e6, 25}, .cpuSeconds = 1},
           {.served = {100, 1e8, 4}, .anchored = {400, 1e8, 4}}},
          0,
          0,
          2};
}

TEST_CASE("expected work takes its round trips, its bytes and its CPU at each node's pace") {
  const Work work{
      {{.served = {0, 6e6, 10}, .cpuSeconds = 0.25}, {.anchored = {0, 12e6, 100}}}, 0, 0, 2};
  Conditions far = kFar;
  far.host.processor.quota = 0.5;
  CHECK(predict(work, far, 2, far).seconds == Approx(0.4 + 1 + 0.25 + 0.006));
  CHECK(predict(work, far, 0, far).seconds ==
        Approx(0.04 + 0.5 + 0.003 + 0.01 + 0.012 + 2 * (0.25 + 0.003 + 0.006)));
}

TEST_CASE("the prediction for where work ran is what was measured") {
  SeededRandom random(1);
  for (int round = 0; round < 200; ++round) {
    const auto amount = [&](double most) {
      return most * static_cast<double>(random.below(1000)) / 1e3;
    };
    Work work = smallWrites(random.below(3), 1e-3 + amount(2));
    work.loads[1].anchored.bytes = amount(1e7);
    work.loads[0].cpuSeconds = amount(0.5);
    Conditions conditions = random.below(2) == 0 ? kFar : kNear;
    conditions.linkBusy = amount(1);
    conditions.host.processor.busy = amount(1);
    CHECK(predict(work, conditions, work.cut, conditions).seconds == Approx(work.stallSeconds()));
  }
}

TEST_CASE("an object that amplifies traffic leaves home on a slow link only, unless it is pinned") {
  CHECK(bestCut(smallWrites(2, 0.1), kFar) == 1);
  CHECK(bestCut(smallWrites(2, 0.01), kNear) == 2);
  CHECK(bestCut(smallWrites(1, 0.01), kNear) == 2);
  CHECK(bestCut(smallWrites(2, 0.1), kFar, {2, 2}) == 2);
  CHECK(bestCut(smallWrites(2, 0.01), kNear, {0, 0}) == 0);
}

TEST_CASE("work that nobody waits for has nothing to gain") {
  Work work = smallWrites(2, 1);
  work.loads[0].stallSeconds = 0;
  CHECK(predict(work, kFar, 1, kFar).seconds == 0);
  CHECK(bestCut(work, kFar) == 2);
}

TEST_CASE("a costly object stays away from a server that is slow, limited, stretched or busy") {
  CHECK(bestCut(costlyFilter(), kFar) == 0);
  const ProcessorLoad weak =
      GENERATE(ProcessorLoad{.speed = 0.1}, ProcessorLoad{.stretch = 10},
               ProcessorLoad{.quota = 0.1}, ProcessorLoad{.quota = 0.3, .busy = 1});
  Conditions conditions = kFar;
  conditions.host.processor = weak;
  CHECK(bestCut(costlyFilter(), conditions) == 2);
}

TEST_CASE("the first candidate is chosen unless another is much better or it asks too much") {
  std::vector<Conditions> candidates(3, kFar);
  candidates[0].host.processor.speed = 0.9;
  CHECK(choose(costlyFilter(), {}, candidates).host == 0);
  candidates[0].host.processor.quota = 0.3;
  CHECK(choose(costlyFilter(), {}, candidates).host == 1);
  candidates[1].host.price = 0.99;
  CHECK(choose(costlyFilter(), {}, candidates).host == 2);
}

TEST_CASE("a move costs more if it leaves behind a cache that was being reused") {
  Work work{{{.served = {100, 1e6, 100}, .cachedBytes = 12e6}, {}}, 0, 1, 0};
  CHECK(moveSeconds(work, 2, kFar) == Approx(1.008));
  work.loads[1].served.bytes = 1e6;
  CHECK(moveSeconds(work, 2, kFar) == Approx(0.008));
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
