#include "runtime/admission.h"

#include "tests/sim/world.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

using Guests = std::vector<GuestId>;

GuestId guestOf(uint32_t home) { return {SessionId{home}, Epoch{1}}; }

struct Inn {
  explicit Inn(Admission::Limits limits) : admission(world, machine, limits) {}

  Result<Guests> admit(uint32_t home, double gain, uint64_t memoryBytes = 0) {
    return admission.admit(guestOf(home), {7, gain, memoryBytes});
  }

  sim::World world{1};
  sim::Machine& machine = world.machine("server");
  Admission admission;
};

TEST_CASE("a full server evicts the stack that gains least, for one that gains clearly more") {
  Inn inn({.stacks = 2});
  CHECK(inn.admit(1, 0.6)->empty());
  CHECK(inn.admit(2, 0.4)->empty());
  CHECK(inn.admission.price() == Approx(0.5));
  CHECK(inn.admit(3, 0.45).code() == hosting::kNoRoom);
  CHECK(inn.admit(3, std::nan("")).code() == hosting::kNoRoom);
  CHECK(*inn.admit(3, 0.7) == Guests{guestOf(2)});
  CHECK(inn.admit(2, 0.4).code() == hosting::kNoRoom);

  inn.world.runFor(2s);
  inn.admission.noteCall(guestOf(1), 0.6, false);
  CHECK(*inn.admit(2, 0.1) == Guests{guestOf(3)});
}

TEST_CASE("hosted objects never keep more memory than the limit, even pinned ones") {
  Inn inn({.memoryBytes = 10 * kMiB});
  CHECK(inn.admit(1, hosting::kPinnedGain, UINT64_MAX).code() == hosting::kNoRoom);
  REQUIRE(inn.admit(1, 0.9, 4 * kMiB));
  REQUIRE(inn.admit(2, 0.5, 4 * kMiB));
  CHECK(inn.admission.review(guestOf(1), 7 * kMiB) == Guests{guestOf(2)});
  CHECK(inn.admission.review(guestOf(1), 11 * kMiB) == Guests{guestOf(1)});
  CHECK(inn.admission.figures().memoryBytes == 0);
}

TEST_CASE("a server with no CPU to spare sends home only the stacks that gain little") {
  Inn inn({});
  REQUIRE(inn.admit(1, 0.1));
  REQUIRE(inn.admit(2, 0.8));
  CHECK(inn.admission.review(guestOf(1), 0).empty());
  inn.machine.processor.busy = 1;
  inn.world.runFor(200ms);
  CHECK(inn.admission.review(guestOf(2), 0).empty());
  CHECK(inn.admission.review(guestOf(1), 0) == Guests{guestOf(1)});
  CHECK(inn.admission.price() > 0.25);

  inn.world.runFor(200ms);
  inn.admission.noteCall(guestOf(2), 0.1, false);
  CHECK(inn.admission.review(guestOf(2), 0).empty());
}

TEST_CASE("stacks are rivals while another node changes their subject") {
  Inn inn({});
  REQUIRE(inn.admit(1, 0.5));
  REQUIRE(inn.admit(2, 0.5));
  CHECK(!inn.admission.noteCall(guestOf(2), 0.5, false));
  CHECK(!inn.admission.noteCall(guestOf(1), 0.5, true));
  CHECK(inn.admission.noteCall(guestOf(2), 0.5, true));
  CHECK(inn.admission.noteCall(guestOf(2), 0.5, true));
  inn.world.runFor(1s);
  CHECK(!inn.admission.noteCall(guestOf(2), 0.5, true));
}

Task<> logTurns(std::string& log, char letter, int turns) {
  for (int turn = 0; turn < turns; ++turn) {
    co_await yield();
    log += letter;
  }
}

TEST_CASE("guests give way to a node's own work, but are not starved by it") {
  sim::World world(1);
  const auto guest = std::make_shared<Account>(world);
  guest->guest = true;
  std::string log;
  TaskGroup tasks;
  tasks.spawn(chargedTo(guest, logTurns(log, 'g', 2)));
  tasks.spawn(logTurns(log, 'o', 1000));
  world.run(tasks.join());
  CHECK(log.find('g') > 100);
  CHECK(log.rfind('g') < 1000);
}

}  // namespace
}  // namespace abacus
