#include "tests/fs/volume_rig.h"
#include "volume/protocol/registry.h"

namespace abacus {
namespace {

struct FailoverRig : testing::VolumeRig {
  explicit FailoverRig(uint64_t seed = 1, replica::JournalLimits journal = {})
      : VolumeRig(5, {.candidates = 3, .config = {.journal = journal}}, seed) {
    cluster.runUntilHealed("client");
  }

  // Whether the task ends in that time. If not, it goes on.
  bool endsWithin(Duration most, Task<Status> task) {
    outcome.reset();
    running.spawn(detail::storeResult(std::move(task), outcome));
    world.runFor(most);
    return outcome.has_value();
  }

  Client& client = cluster.client("client");
  std::optional<Status> outcome;
  TaskGroup running;
};

TEST_CASE(
    "service resumes within 10 s of losing the manager, with sessions, locks and unsynced work") {
  for (uint64_t seed = 0; seed < 20; ++seed) {
    CAPTURE(seed);
    FailoverRig rig(seed);
    Client& other = rig.cluster.client("other");
    const SessionId session = rig.client.node().session.id();
    rig.world.run(rig.client.setTemplate(kRootInode, {4, 1})).take();
    const InodeId inode = rig.makeFile(rig.client, kRootInode, "file", "old");
    const FileLock lock{.owner = {{}, 1}, .mode = LockMode::kWrite};
    rig.world.run(rig.client.locks().set(inode, lock)).take();
    if (seed % 10 >= 5) rig.world.run(rig.client.pin({"/", "all", Place::kServer})).take();
    rig.world.runFor(1ms * rig.world.random.below(2000));
    rig.write(rig.client, inode, "new", false).take();

    const Instant struck = rig.world.now();
    if (seed % 5 == 1) rig.world.machine("s1").network.unplug();
    if (seed % 5 <= 1) rig.cluster.kill("s1");
    if (seed % 5 == 2) rig.world.fabric.isolate("s1");
    if (seed % 5 == 3) rig.world.fabric.partition("s1", "etcd");
    for (const char* node : {"s2", "s3", "s4", "s5", "client", "other"}) {
      if (seed % 5 == 4) rig.world.fabric.partition("s1", node);
    }
    rig.makeFile(rig.client, kRootInode, "later", "data");
    CHECK(*rig.read(other, inode) == "new");
    CHECK(seconds(rig.world.now() - struck) < 10);
    CHECK(rig.cluster.manager("client") != "s1");
    CHECK(rig.client.node().session.id() == session);
    CHECK(rig.world.run(other.locks().set(inode, lock)).code() == EAGAIN);
  }
}

TEST_CASE(
    "a manager stays the manager when one standby cannot reach it, or all the others are down") {
  FailoverRig rig;
  const SessionId term = rig.client.map().servers[0].session;
  rig.world.fabric.partition("s1", "s2");
  rig.world.runFor(30s);
  rig.cluster.kill("s2");
  rig.world.runFor(3s);
  for (const char* name : {"s3", "s4", "s5"}) rig.cluster.kill(name);
  rig.world.runFor(30s);
  CHECK(rig.cluster.manager("client") == "s1");
  CHECK(rig.client.map().servers[0].session == term);
}

TEST_CASE("a client that joins while there is no manager waits for the election") {
  FailoverRig rig;
  rig.cluster.kill("s1");
  rig.cluster.etcd.hasQuorum = false;
  Client late(rig.world.machine("late").environment(), {rig.world.machine("s4").address()}, kMiB);
  REQUIRE_FALSE(rig.endsWithin(7s, late.join()));
  rig.cluster.etcd.hasQuorum = true;
  rig.world.runFor(5s);
  rig.running.cancel();
  CHECK((rig.outcome && rig.outcome->ok()));
}

TEST_CASE("a manager that stops in good order hands over within a second") {
  FailoverRig rig;
  const Instant began = rig.world.now();
  rig.world.run(rig.cluster.server("s1").stop());
  rig.cluster.kill("s1");
  rig.makeFile(rig.client, kRootInode, "file", "data");
  CHECK(seconds(rig.world.now() - began) < 1);
}

TEST_CASE("with etcd out of quorum no change is acknowledged, and none is lost when it returns") {
  FailoverRig rig;
  rig.cluster.etcd.hasQuorum = false;
  rig.make(rig.client, kRootInode, "made", S_IFDIR | 0755);
  REQUIRE_FALSE(rig.endsWithin(2min, rig.client.syncAll()));
  CHECK_FALSE(rig.cluster.server("s1").manages());
  rig.cluster.etcd.hasQuorum = true;
  rig.world.runFor(10s);
  REQUIRE(rig.outcome);
  CHECK(rig.outcome->ok());
  CHECK(rig.world.run(rig.cluster.client("other").lookup(kRootInode, "made")).ok());
}

TEST_CASE("a client that is cut off through a failover is told that its writes are lost") {
  FailoverRig rig;
  const InodeId inode = rig.makeFile(rig.client, kRootInode, "file", "old");
  const auto file = rig.world.run(rig.client.open(inode, 0, true)).take();
  rig.world.fabric.isolate("client");
  rig.world.run(file->write({.data = Bytes::copyOf("cut")})).take();
  rig.cluster.kill("s1");
  Client& other = rig.cluster.client("other");
  rig.write(other, inode, "won").take();
  rig.world.fabric.heal();
  CHECK(rig.world.run(file->sync(false)).code() == EIO);
  CHECK(*rig.read(rig.cluster.client("third"), inode) == "won");
}

TEST_CASE(
    "a client with a new session loses no write to a stack that was hosted under its old one") {
  FailoverRig rig;
  rig.world.run(rig.client.pin({"/", "raid", Place::kServer})).take();
  const InodeId inode = rig.makeFile(rig.client, kRootInode, "file", "old");
  const auto file = rig.world.run(rig.client.open(inode, 0, true)).take();
  const SessionId session = rig.client.node().session.id();
  rig.world.fabric.isolate("client");
  rig.world.runFor(70s);
  rig.world.fabric.heal();
  REQUIRE(rig.cluster.client("client").node().session.id() != session);
  rig.world.run(file->write({.data = Bytes::copyOf("new")})).take();
  CHECK(rig.world.run(file->sync(false)).code() == 0);
}

TEST_CASE("etcd holds a bounded journal and history, even for a standby that is down") {
  const replica::JournalLimits limits{64 * kKiB, 32 * kKiB};
  FailoverRig rig(1, limits);
  rig.cluster.kill("s3");
  for (int i = 0; i < 2000; ++i) {
    rig.make(rig.client, kRootInode, concat("file-", i), S_IFREG | 0644);
    rig.world.run(rig.client.syncAll()).take();
    rig.world.runFor(20ms);
  }
  CHECK(rig.cluster.etcd.journalEntries() < 300);
  CHECK(rig.cluster.etcd.historyBytes() < 3 * limits.historyBytes);

  // It has to copy the catalog, and then is the only one left to be elected.
  rig.cluster.startServer("s3");
  rig.cluster.runUntilHealed("client");
  rig.world.runFor(5s);
  CHECK(rig.cluster.etcd.journalEntries() <= 1);
  rig.cluster.wipe("s1");
  rig.cluster.wipe("s2");
  Client& other = rig.cluster.client("other");
  CHECK(rig.cluster.manager("other") == "s3");
  CHECK(rig.world.run(other.stat(kRootInode))->entries == 2000);
}

TEST_CASE("a commit larger than etcd takes at once reaches the standbys whole") {
  FailoverRig rig;
  std::string value(60'000, '\0');
  InodeId last{};
  for (int i = 0; i < 60; ++i) {
    for (char& letter : value) letter = static_cast<char>(rig.world.random.next());
    last = rig.make(rig.client, kRootInode, concat("file-", i), S_IFREG | 0644);
    rig.world.run(rig.client.setXattr({{}, last, "user.large", value})).take();
  }
  rig.world.run(rig.client.finish()).take();
  rig.cluster.wipe("s1");
  const Inode record = rig.world.run(rig.cluster.client("other").stat(last)).take();
  CHECK((*record.xattr("user.large") == value));
}

TEST_CASE("a volume moves to etcd later, and its founder then refuses to run without") {
  testing::VolumeRig rig;
  const InodeId inode = rig.makeFile(rig.cluster.client("client"), kRootInode, "file", "data");
  CHECK(rig.cluster.client("client").map().metadataCopies() == 1);
  rig.cluster.options.candidates = 3;
  for (const char* name : {"s2", "s1", "s3"}) {
    rig.cluster.kill(name);
    rig.cluster.startServer(name);
    rig.world.runFor(3s);
  }
  rig.cluster.runUntilHealed("client");
  rig.cluster.kill("s1");
  CHECK(*rig.read(rig.cluster.client("other"), inode) == "data");
  // It was given only the founder's address.
  CHECK(rig.write(rig.cluster.client("client"), inode, "more").ok());

  sim::Machine& founder = rig.world.machine("s1");
  const auto alone =
      Server::start(founder.environment(), founder.disk,
                    {.diskId = rig.cluster.diskIdOf("s1"), .listen = founder.address()});
  CHECK(testing::failsWith(alone, EINVAL, "--etcd"));
}

TEST_CASE("a manager whose credential is revoked makes way for another") {
  FailoverRig rig;
  rig.world.run(rig.client.node().session.call(catalog::Revoke{"s1"})).take();
  CHECK(rig.world.run(rig.cluster.server("s1").untilFailed(), 10s).code == kCredentialRefused);
  rig.makeFile(rig.client, kRootInode, "file", "data");
  CHECK(rig.cluster.manager("client") != "s1");
}

TEST_CASE("a founder that has lost its catalog copies it from the manager, or refuses to start") {
  const size_t candidates = GENERATE(0, 3);
  testing::VolumeRig rig(3, {.candidates = candidates});
  const InodeId inode =
      rig.makeFile(rig.cluster.client("client"), kRootInode, "file", std::string(kMiB, 'd'));
  rig.cluster.runUntilHealed("client");
  rig.cluster.kill("s1");
  sim::Machine& founder = rig.world.machine("s1");
  const std::unique_ptr<Index> catalog = founder.disk.openIndex("catalog", 0).take();
  Batch all;
  catalog
      ->scan("", "",
             [&](std::string_view key, std::string_view /*value*/) {
               all.erase(std::string(key));
               return true;
             })
      .take();
  catalog->write(all);
  if (candidates == 0) {
    CHECK(testing::failsWith(
        Server::start(founder.environment(), founder.disk,
                      {.diskId = rig.cluster.diskIdOf("s1"), .listen = founder.address()}),
        ENOENT, "catalog is missing"));
    return;
  }
  rig.cluster.startServer("s1");
  rig.cluster.runUntilHealed("client");
  CHECK(rig.read(rig.cluster.client("other"), inode)->size() == kMiB);
}

TEST_CASE("a manager stops when it meets a server that has been with a restored catalog") {
  testing::VolumeRig rig(2);
  rig.cluster.kill("s2");
  rig.cluster.options.config.memory.restoration = 1;
  rig.cluster.startServer("s2");
  CHECK(rig.world.run(rig.cluster.server("s1").untilFailed(), 10s).code == ESTALE);
}

TEST_CASE("no standby takes it upon itself to replace a journal that etcd has lost") {
  FailoverRig rig;
  rig.cluster.etcd.wipe();
  rig.world.runFor(1min);
  for (const char* name : {"s1", "s2", "s3"}) CHECK_FALSE(rig.cluster.server(name).manages());
}

}  // namespace
}  // namespace abacus
