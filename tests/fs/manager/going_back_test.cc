// Disks, catalogs and clients that come back from the past.

#include "tests/fs/volume_rig.h"
#include "volume/health.h"

namespace abacus::catalog {
namespace {

bool namesProblem(Client& client, std::string_view words) {
  const std::vector<Problem> problems = client.node().session.problems();
  return std::any_of(problems.begin(), problems.end(), [&](const Problem& each) {
    return each.cause.find(words) != std::string::npos;
  });
}

TEST_CASE("a copy of a running server's disk is refused if it lacks one write of a second ago") {
  const int writesBefore = GENERATE(0, 1, 20);
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  const InodeId file = rig.makeFile(client, kRootInode, "file", "first");
  rig.world.runFor(5s);
  for (int i = 0; i < writesBefore; ++i) rig.write(client, file, "older").take();
  rig.cluster.copyDisk("s2");
  rig.write(client, file, "newer").take();
  rig.world.runFor(800ms);
  rig.cluster.rollBack("s2");
  rig.cluster.startServer("s2");
  const std::optional<Error> refusal = rig.cluster.refusalOf("s2");
  REQUIRE(refusal);
  CHECK(refusal->code == kDiskRefused);
  CHECK(rig.read(rig.cluster.client("c2"), file).take() == "newer");

  rig.cluster.kill("s1");
  rig.cluster.startServer("s1");
  rig.world.runFor(5s);
  CHECK(namesProblem(client, "old copy"));
  rig.cluster.wipe("s2");
  rig.cluster.startServer("s2");
  rig.cluster.runUntilHealed("c1");
}

TEST_CASE("a copy that has missed nothing is let back in") {
  testing::VolumeRig rig;
  rig.makeFile(rig.cluster.client("c1"), kRootInode, "file", "data");
  rig.world.runFor(5s);
  rig.cluster.copyDisk("s2");
  rig.world.runFor(1min);
  rig.cluster.rollBack("s2");
  rig.cluster.startServer("s2");
  CHECK(!rig.cluster.refusalOf("s2"));
  rig.cluster.runUntilHealed("c1");
}

TEST_CASE("the marks ride on the flushes of writes") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  const InodeId file = rig.makeFile(client, kRootInode, "file", "data");
  rig.world.runFor(5s);
  const uint64_t& flushes = rig.world.machine("s2").disk.flushes;
  const uint64_t before = flushes;
  for (int i = 0; i < 100; ++i) {
    rig.write(client, file, "more").take();
    rig.world.runFor(100ms);
  }
  CHECK(flushes - before == 100);
  rig.world.runFor(5s);
  const uint64_t idle = flushes;
  rig.world.runFor(1min);
  CHECK(flushes == idle);
}

TEST_CASE("a catalog that lacks one directory is noticed, however long it has run on alone") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  rig.world.runFor(5s);
  rig.cluster.copyDisk("s1");
  rig.make(client, kRootInode, "directory", S_IFDIR | 0755);
  rig.world.run(client.syncAll()).take();
  rig.world.runFor(3s);
  for (const char* name : {"s2", "s3"}) {
    rig.cluster.kill(name);
    rig.world.machine(name).disk.crash();
  }
  rig.cluster.rollBack("s1");
  for (int run = 0; run < 5; ++run) {
    rig.cluster.kill("s1");
    rig.cluster.startServer("s1");
    rig.world.runFor(15s);
  }
  rig.cluster.startServer("s2");
  rig.world.runFor(2s);
  CHECK(!client.node().session.valid());
  CHECK(namesProblem(client, "catalog is an old copy: server s2"));
  rig.cluster.kill("s1");
  CHECK(testing::failsWith(rig.cluster.tryStartServer("s1"), kOldCatalog, "catalog restore"));
}

TEST_CASE("an old catalog is named to clients, also if another server attaches before its own") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  rig.world.runFor(5s);
  rig.cluster.copyDisk("s1");
  rig.makeFile(client, kRootInode, "file", "data");
  rig.world.runFor(3s);
  rig.cluster.rollBack("s1");
  // Its own session opens only after a flush.
  rig.world.machine("s1").disk.syncTime = GENERATE(1ms, 700ms);
  rig.cluster.startServer("s1");
  CHECK(!rig.cluster.refusalOf("s1"));
  CHECK(namesProblem(client, "catalog is an old copy"));
}

TEST_CASE("an expired session cannot write, however many have expired since") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  const InodeId file = rig.makeFile(client, kRootInode, "file", "data");
  const Layout layout = rig.world.run(client.stat(file))->layout;
  const auto writeAs = [&](SessionId holder) {
    content::Write request{.layout = layout, .holder = holder};
    request.extents.push_back({0, Bytes::copyOf("late")});
    return rig.world.run(client.node().engine.handle(request)).ok();
  };
  const auto expireSessions = [&](int count) {
    SessionId last{};
    for (int i = 0; i < count; ++i) {
      const Caller connection = rig.dial(client, "s1");
      last = rig.world.run(connection->call(Attach{.newestFormat = kNewestFormat}))->session;
      connection->close("it has crashed");
      rig.world.runFor(20ms);
    }
    rig.world.runFor(15s);
    return last;
  };
  const SessionId live = client.node().session.id();
  const SessionId first = expireSessions(1);
  REQUIRE(!writeAs(first));
  expireSessions(1030);
  REQUIRE(std::count(client.map().fenced.begin(), client.map().fenced.end(), first) == 0);
  CHECK(!writeAs(first));
  for (const std::string& name : rig.cluster.servers()) {
    rig.cluster.kill(name);
    rig.cluster.startServer(name);
    rig.cluster.runUntilHealed("c1");
  }
  CHECK(!writeAs(first));
  CHECK(client.node().session.id() == live);
  CHECK(writeAs(live));
}

}  // namespace
}  // namespace abacus::catalog
