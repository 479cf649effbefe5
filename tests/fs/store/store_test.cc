#include "fs/store/blocks.h"
#include "fs/store/places.h"
#include "rpc/task/text.h"
#include "tests/sim/data_plane.h"
#include "tests/support/catch.h"

namespace abacus::store {
namespace {

// One store, and a client that speaks to it directly.
struct StoreRig {
  explicit StoreRig(uint64_t seed = 1, std::optional<Duration> rebuildAfter = std::nullopt)
      : world(seed), plane(world, 2, rebuildAfter) {
    plane.joined("c1");
  }

  Prepare preparing(uint64_t stripe, uint64_t micros, size_t bytes) {
    const SessionId session = plane.joined("c1").session->id();
    const Timestamp stamp{micros, session};
    return {.server = layout.servers[0],
            .patch = Patch::kReplace,
            .holder = session,
            .stripe = stripe,
            .layout = layout,
            .stamp = stamp,
            .base = stamp,
            .extents = {{0, Bytes::copyOf(std::string(bytes, 'x'))}}};
  }
  template <typename Request>
  Answer<Request> send(const Request& request) {
    return plane.node("c1").endpoint.call(world.machine("s2").address(), request);
  }
  template <typename Request>
  auto call(const Request& request) {
    return world.run(send(request));
  }
  Status write(uint64_t stripe, uint64_t micros, size_t bytes) {
    const Prepare request = preparing(stripe, micros, bytes);
    const auto refusal = TRY(call(request));
    if (refusal) return Error{EBUSY};
    return call(Commit{stripeOf(layout.content, stripe), request.stamp});
  }
  uint64_t bytesInFiles() {
    world.runFor(5s);
    sim::SimDisk& disk = world.machine("s2").disk;
    uint64_t total = 0;
    for (const std::string& name : disk.listFiles().take()) {
      total += disk.openFile(name).take()->allocatedBytes();
    }
    return total;
  }

  Layout layout{{InodeId{2}, 1}, 1, 0, kDefaultUnitBytes, {ServerId{2}}};
  sim::World world;
  sim::DataPlane plane;
};

TEST_CASE("the block checksum is standard CRC32C") { CHECK(checksumOf("123456789") == 0xE3069283); }

TEST_CASE("a store in a newer format is refused with the cure") {
  sim::World world(1);
  sim::Machine& machine = world.machine("s1");
  Batch batch;
  batch.put(makeKey(kStoreFormatKey), encodeRecord(kStoreFormat + 1));
  machine.disk.openIndex("store", 0).take()->write(batch);
  Endpoint endpoint(machine.environment());
  ManagerSession session(endpoint, {machine.address()});
  CHECK(Store::open(session, machine.disk, 0, 0).error().message ==
        "the store has format 3 and this program reads up to 2; use a newer abacus");
}

TEST_CASE("a store refuses writes that are malformed, misdirected or out of order") {
  StoreRig rig;
  REQUIRE(rig.write(0, 10, 1));
  CHECK(rig.write(0, 9, 2).code() == EBUSY);
  CHECK(rig.write(0, 11, kDefaultUnitBytes + 1).code() == EINVAL);

  Prepare request = rig.preparing(0, 12, 3);
  request.base = {};
  CHECK(rig.call(request).take().value().version.micros == 10);
  request.server = ServerId{1};
  CHECK(rig.call(request).code() == ENXIO);
  CHECK(rig.call(Drop{{rig.layout.content}}).code() == EACCES);

  const Read read{ServerId{2}, stripeOf(rig.layout.content, 0), {{0, 100}}, {}};
  CHECK(rig.call(read).take().extents.at(0).data.toString() == "x");
}

// Otherwise the write could be committed as a unit of another place that the store is given later.
TEST_CASE("a first pending write is durable together with its place") {
  StoreRig rig(1, 10min);
  rig.layout = rig.plane.locate(rig.plane.inGroups(sim::DataPlane::layout(2, 1, 1), 1), 0);
  rig.world.runFor(2s);
  Prepare request = rig.preparing(0, 10, 100);
  request.server = ServerId{2};
  REQUIRE(!rig.call(request).take());
  rig.plane.cutPower("s2");

  const std::unique_ptr<Index> index = rig.world.machine("s2").disk.openIndex("store", 0).take();
  Places places(*index);
  REQUIRE(places.start());
  const PlaceRecord record = places.of(rig.layout.group);
  CHECK(record.state == PlaceState::kComplete);
  const Group* group = rig.plane.node("s1").sessions->groups().table().find(rig.layout.group);
  CHECK(group->members.at(record.place).disk == ServerId{2});
}

TEST_CASE("a store keeps to its capacity, and overwrites give their space back") {
  StoreRig rig;
  rig.plane.capacityBytes = 3 * kDefaultUnitBytes;
  rig.plane.kill("s2");
  rig.plane.runUntilHealed();
  for (uint64_t micros = 1; micros < 20; ++micros) {
    REQUIRE(rig.write(micros % 2, micros, kDefaultUnitBytes));
  }
  CHECK(rig.bytesInFiles() == 2 * kDefaultUnitBytes);
  REQUIRE(rig.write(2, 1, kDefaultUnitBytes));
  CHECK(rig.write(3, 1, 1).code() == ENOSPC);
  CHECK(rig.plane.node("s2").store->space().freeBytes == 0);
}

TEST_CASE("a store that cannot punch holes writes into its freed ranges, also after a power cut") {
  StoreRig rig;
  sim::SimDisk& disk = rig.world.machine("s2").disk;
  disk.punchesHoles = false;
  disk.capacityBytes = 8 * kDefaultUnitBytes;
  REQUIRE(rig.write(9, 1, kDefaultUnitBytes));
  for (uint64_t micros = 1; micros < 100; ++micros) {
    REQUIRE(rig.write(micros % 2, micros, 40 * kKiB + rig.world.random.below(200 * kKiB)));
    if (micros % 25 != 0) continue;
    rig.plane.cutPower("s2");
    rig.plane.runUntilHealed();
    rig.world.runFor(10s);
  }
  const Read read{ServerId{2}, stripeOf(rig.layout.content, 9), {{0, kDefaultUnitBytes}}, {}};
  CHECK(rig.call(read).take().extents.at(0).data.size() == kDefaultUnitBytes);
  rig.plane.discard(rig.layout);
  CHECK(rig.bytesInFiles() == 0);
}

TEST_CASE("a busy store puts off freeing space, but only a little and not for long") {
  StoreRig rig;
  const Store& store = *rig.plane.node("s2").store;
  const auto readFor = [&](Duration time) {
    for (; time > 0s; time -= 100ms) {
      REQUIRE(rig.call(Read{ServerId{2}, stripeOf(rig.layout.content, 0), {{0, 1}}, {}}));
      rig.world.runFor(100ms);
    }
  };
  REQUIRE(rig.write(0, 1, kDefaultUnitBytes));
  REQUIRE(rig.write(0, 2, kDefaultUnitBytes));
  readFor(5s);
  CHECK(store.usedBytes() == 2 * kDefaultUnitBytes);
  readFor(6s);
  CHECK(store.usedBytes() == kDefaultUnitBytes);

  for (uint64_t micros = 3; micros < 100; ++micros)
    REQUIRE(rig.write(0, micros, kDefaultUnitBytes));
  readFor(500ms);
  CHECK(store.usedBytes() <= 16 * kMiB);
}

TEST_CASE("deleting a content frees its space, also on a server that was down or lost power") {
  const uint64_t seed = GENERATE(range(0, 20));
  CAPTURE(seed);
  StoreRig rig(seed);
  const Layout kept = rig.layout;
  REQUIRE(rig.write(0, 1, 64 * kKiB));
  rig.layout.content.generation = 2;
  std::vector<Answer<Prepare>> prepares;
  for (uint64_t stripe = 0; stripe < 8; ++stripe) {
    prepares.push_back(rig.send(rig.preparing(stripe, 1, stripe % 2 == 0 ? 100 : 200 * kKiB)));
  }
  std::optional<std::vector<Result<Prepare::Reply>>> votes;
  TaskGroup sending;
  sending.spawn(detail::storeResult(all(std::move(prepares)), votes));
  rig.world.runFor(1us * rig.world.random.below(2000));
  rig.plane.cutPower("s2");
  rig.plane.discard(rig.layout);
  rig.plane.runUntilHealed();
  CHECK(rig.bytesInFiles() == 64 * kKiB);
  CHECK(rig.plane.node("s2").store->usedBytes() == 64 * kKiB);

  rig.plane.discard(kept);
  rig.world.runFor(1s);
  CHECK(rig.world.machine("s2").disk.listFiles()->size() <= 1);
  CHECK(rig.bytesInFiles() == 0);
}

}  // namespace
}  // namespace abacus::store
