#include "tests/fs/volume_rig.h"
#include "volume/health.h"

namespace abacus {
namespace {

using testing::VolumeRig;

bool hasProblem(Client& client, std::string_view words) {
  const std::vector<Problem> problems = problemsOf(client.map());
  return std::any_of(problems.begin(), problems.end(), [&](const Problem& each) {
    return each.cause.find(words) != std::string::npos;
  });
}

TEST_CASE("writes go on without a server whose disk is frozen, even if it is the manager on etcd") {
  const auto [candidates, victim] =
      GENERATE(std::pair<size_t, std::string>{0, "s2"}, std::pair<size_t, std::string>{3, "s2"},
               std::pair<size_t, std::string>{3, "s1"});
  CAPTURE(candidates, victim);
  VolumeRig rig(3, {.candidates = candidates});
  rig.cluster.runUntilHealed("c1");
  Client& client = rig.cluster.client("c1");
  const std::string data(600 * kKiB, 'x');

  rig.world.machine(victim).disk.setFrozen(true);
  const Instant began = rig.world.now();
  const InodeId file = rig.makeFile(client, kRootInode, "file", data);
  CHECK(rig.world.now() - began < 15s);
  rig.world.runFor(1min);
  CHECK(!rig.cluster.server(victim).manages());
  CHECK(hasProblem(client, victim + ":7400 is down: its disk does not answer"));
  CHECK(healthOf(client.map()) == "degraded");

  rig.world.machine(victim).disk.setFrozen(false);
  rig.cluster.runUntilHealed("c1");
  CHECK(rig.cluster.check("c1", false).findings.empty());
  CHECK(rig.read(rig.cluster.client("c2"), file).take() == data);
}

TEST_CASE("objects on a server whose disk is frozen come home") {
  VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  REQUIRE(rig.world.run(client.pin({"/", "all", Place::kServer})));
  const InodeId file = rig.makeFile(client, kRootInode, "file", "before");
  const std::string victim = GENERATE("s2", "s3");
  rig.world.machine(victim).disk.setFrozen(true);
  const Instant began = rig.world.now();
  for (int i = 0; i < 12; ++i) rig.makeFile(client, kRootInode, concat(i), "during");
  CHECK(rig.write(client, file, "during"));
  CHECK(rig.world.now() - began < 30s);
}

TEST_CASE("a disk that is slow and busy is not taken for frozen") {
  VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  const SessionId before = client.map().find(ServerId{2})->session;
  rig.world.machine("s2").disk.syncTime = 3s;
  for (int i = 0; i < 10; ++i) {
    rig.makeFile(client, kRootInode, concat(i), std::string(600 * kKiB, 'x'));
    CHECK(!hasProblem(client, "disk"));
  }
  CHECK(client.map().find(ServerId{2})->session == before);
}

TEST_CASE("nothing can be made while the manager's disk is full, and all can be removed") {
  VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  const InodeId file = rig.makeFile(client, kRootInode, "file", "data");
  sim::SimDisk& disk = rig.world.machine("s1").disk;
  const uint64_t capacity = std::exchange(disk.capacityBytes, disk.usedBytes());
  rig.world.runFor(1s);
  CHECK(hasProblem(client, "s1:7400: its disk is full"));
  const auto makeFolder = [&] {
    return rig.world.run(client.create({{}, kRootInode, "folder", S_IFDIR | 0755})).code();
  };
  CHECK(makeFolder() == ENOSPC);
  CHECK(rig.read(rig.cluster.client("c2"), file).take() == "data");
  CHECK(rig.world.run(client.remove({{}, kRootInode, "file"})));

  disk.capacityBytes = capacity;
  rig.cluster.runUntilHealed("c1");
  CHECK(makeFolder() == 0);
}

}  // namespace
}  // namespace abacus
