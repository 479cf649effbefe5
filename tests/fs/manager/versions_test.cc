#include "fs/manager/records.h"
#include "tests/fs/volume_rig.h"
#include "tests/sim/tree_driver.h"
#include "volume/sharing.h"

namespace abacus::versions {
namespace {

using sim::rootActor;
using testing::failsWith;

struct VersionsRig : testing::VolumeRig {
  using VolumeRig::VolumeRig;

  template <typename Request>
  Result<typename Request::Reply> ask(Request request) {
    request.actor = rootActor();
    return world.run(admin.versions().call(std::move(request)));
  }
  void snapshot(const std::string& name) { ask(TakeSnapshot{{}, top, name}).take(); }
  InodeId at(const std::string& path) {
    return world.run(sim::inodeAt(admin, kRootInode, split(path, '/'))).take();
  }
  std::vector<std::string> names(const std::string& path) {
    std::vector<std::string> found;
    for (const NamedEntry& each : world.run(sim::listAll(admin, at(path))).take())
      found.push_back(each.name);
    return found;
  }
  void requireSound() {
    world.run(admin.syncAll()).take();
    cluster.runUntilHealed("admin");
    for (const upkeep::Finding& finding : cluster.check("admin", false).findings)
      FAIL(finding.path << ": " << finding.detail);
  }
  void restartManager() {
    world.machine("s1").network.unplug();
    cluster.kill("s1");
    world.machine("s1").disk.crash();
    cluster.startServer("s1");
  }

  Client& admin = cluster.client("admin");
  InodeId top = make(admin, kRootInode, "top", S_IFDIR | 0755);
};

TEST_CASE("a restore of many files is whole or undone, whenever the manager dies") {
  constexpr size_t kFiles = 1100;
  std::map<size_t, int> outcomes;
  bool undone = false;
  for (const Duration delay : {0us, 700us, 1500us, 2500us, 20'000us}) {
    CAPTURE(delay.count());
    VersionsRig rig;
    const InodeId inner = rig.make(rig.admin, rig.top, "inner", S_IFDIR | 0755);
    for (size_t i = 0; i < kFiles; ++i) rig.make(rig.admin, inner, concat(i), S_IFIFO | 0644);
    rig.makeFile(rig.admin, inner, "data", "kept");
    rig.snapshot("full");
    rig.world.run(sim::removeTree(rig.admin, rig.top, "inner")).take();
    rig.makeFile(rig.admin, rig.top, "later", "new");
    rig.world.run(rig.admin.syncAll()).take();
    rig.world.runFor(1s);

    sim::Cluster::ClientProcess& asker = rig.cluster.startClient("asker");
    std::optional<Result<Outcome>> outcome;
    asker.tasks.spawn(detail::storeResult(
        rig.cluster.client("asker").versions().call(RestoreSnapshot{rootActor(), rig.top, "full"}),
        outcome));
    sim::SimDisk& disk = rig.world.machine("s1").disk;
    while (disk.countKeys("catalog", makeKey(catalog::kUndoKey)) == 0) rig.world.runFor(100us);
    rig.world.runFor(delay);
    undone = undone || disk.countKeys("catalog", makeKey(catalog::kUndoKey)) != 0;
    rig.cluster.kill("asker");
    rig.restartManager();

    const bool restored = rig.names("top") == std::vector<std::string>{"inner"};
    if (restored) CHECK(rig.names("top/inner").size() == kFiles + 1);
    CHECK(*rig.read(rig.admin, rig.at(restored ? "top/inner/data" : "top/later")) ==
          (restored ? "kept" : "new"));
    CHECK(rig.ask(GetUsage{{}, rig.top, Detail::kExact})->used ==
          (restored ? Amount{4, kFiles + 2} : Amount{3, 1}));
    rig.requireSound();
    ++outcomes[restored];
  }
  CHECK(undone);
  CHECK(outcomes.size() == 2);
}

TEST_CASE_METHOD(VersionsRig,
                 "a snapshot lists a directory that has since gained and lost thousands of names") {
  std::vector<std::string> before;
  for (size_t i = 0; i < 600; ++i)
    make(admin, top, before.emplace_back(concat("m", 1000 + i)), S_IFIFO);
  snapshot("s");
  for (size_t i = 0; i < 1200; ++i) make(admin, top, concat(i % 2 == 0 ? "a" : "z", i), S_IFIFO);
  for (size_t i = 0; i < 600; i += 2) world.run(admin.remove({{}, top, before[i]})).take();
  world.run(admin.syncAll()).take();
  CHECK(world.run(admin.lookup(at("top/.snapshots/s"), "a0")).code() == ENOENT);
  CHECK(world.run(admin.lookup(at("top/.snapshots/s"), "m1598")).ok());
  CHECK(names("top/.snapshots/s") == before);
}

TEST_CASE_METHOD(VersionsRig,
                 "a file that is overwritten in more places than a layout can list stays right") {
  // One stripe in two is written, so each write adds two pieces.
  constexpr uint64_t kWrites = kUsualMostPieces / 2 + 200;
  const InodeId inode = makeFile(admin, top, "image", "");
  const auto file = world.run(admin.open(inode, 0, true)).take();
  const uint64_t stripe = world.run(admin.stat(inode))->layout.fileBytesPerStripe();
  for (uint64_t i = 0; i < 100; ++i)
    world.run(file->write({.offset = i * stripe + 8, .data = Bytes::copyOf("old")})).take();
  world.run(file->resize(2 * kWrites * stripe)).take();
  snapshot("s");
  for (uint64_t i = 0; i < kWrites; ++i)
    world.run(file->write({.offset = 2 * i * stripe, .data = Bytes::copyOf("new")})).take();
  world.run(file->sync(false)).take();
  CHECK(world.run(admin.stat(inode))->layout.shared.size() <= kUsualMostPieces / 2 + 32);
  Client& other = cluster.client("other");
  const auto live = world.run(other.open(inode, 0, false)).take();
  const auto old = world.run(other.open(at("top/.snapshots/s/image"), 0, false)).take();
  for (uint64_t i = 0; i < 100; ++i) {
    const std::string untouched = std::string(8, '\0') + "old";
    REQUIRE(world.run(old->read({i * stripe, 11}))->toString() == untouched);
    REQUIRE(world.run(live->read({i * stripe, 11}))->toString() ==
            (i % 2 == 0 ? "new" + untouched.substr(3) : untouched));
  }
}

TEST_CASE_METHOD(
    VersionsRig,
    "a snapshot ends while other clients rename between its directories without a pause") {
  const std::array directories{make(admin, top, "a", S_IFDIR | 0755),
                               make(admin, top, "b", S_IFDIR | 0755)};
  struct Mover {
    static Task<> run(Client& client, std::array<InodeId, 2> between, std::string name,
                      size_t& moves) {
      for (;; ++moves) {
        const directory::Rename request{
            {}, between.at(moves % 2), name, between.at(1 - moves % 2), name};
        (co_await client.rename(request)).take();
        co_await client.clock().sleep(200us);
      }
    }
  };
  std::map<std::string, size_t> moves;
  for (const std::string name : {"c1", "c2"}) {
    make(admin, directories[0], name, S_IFIFO);
    cluster.startClient(name).tasks.spawn(
        Mover::run(cluster.client(name), directories, name, moves[name]));
  }
  for (int i = 0; i < 20; ++i) {
    world.runFor(1ms * world.random.below(30));
    const Instant began = world.now();
    snapshot(concat(i));
    CHECK(world.now() - began < 1s);
    CHECK(names(concat("top/.snapshots/", i, "/a")).size() +
              names(concat("top/.snapshots/", i, "/b")).size() ==
          2);
  }
  CHECK(std::min(moves["c1"], moves["c2"]) > 20);
  for (const std::string name : {"c1", "c2"}) cluster.kill(name);
}

TEST_CASE_METHOD(VersionsRig, "what both sides have restored since the last merge can conflict") {
  make(admin, top, "folder", S_IFDIR | 0755);
  makeFile(admin, top, "file", "one");
  ask(MakeFork{{}, top, kRootInode, "fork"}).take();
  const InodeId fork = at("fork");
  for (const InodeId tree : {top, fork}) ask(TakeSnapshot{{}, tree, "s"}).take();
  for (const std::string name : {"folder", "file"})
    world.run(sim::removeTree(admin, fork, name)).take();
  REQUIRE(ask(Merge{{}, fork})->applied);
  for (const InodeId tree : {top, fork}) ask(RestoreSnapshot{{}, tree, "s"}).take();
  write(admin, at("fork/file"), "two").take();
  write(admin, at("top/file"), "six").take();
  world.run(admin.rename({{}, fork, "folder", fork, "moved"})).take();

  const Outcome refused = ask(Merge{{}, fork}).take();
  CHECK_FALSE(refused.applied);
  REQUIRE(refused.conflicts.size() == 2);
  CHECK(refused.conflicts[0].kind == ConflictKind::kBothChanged);
  CHECK(refused.conflicts[1].kind == ConflictKind::kTwoRenames);
  const bool theirs = GENERATE(true, false);
  CHECK(ask(Merge{{}, fork, theirs ? Prefer::kFork : Prefer::kOrigin})->applied);
  CHECK(names("top") == std::vector<std::string>{"file", theirs ? "moved" : "folder"});
  CHECK(*read(admin, at("top/file")) == (theirs ? "two" : "six"));
  requireSound();
}

TEST_CASE_METHOD(VersionsRig, "replacing one name of a file conflicts with removing them all") {
  world.run(admin.link({{}, top, "b", makeFile(admin, top, "a", "old")})).take();
  ask(MakeFork{{}, top, kRootInode, "fork"}).take();
  for (const std::string name : {"a", "b"}) world.run(admin.remove({{}, at("fork"), name})).take();
  world.run(admin.remove({{}, top, "a"})).take();
  makeFile(admin, top, "a", "new");
  const Outcome refused = ask(Merge{{}, at("fork")}).take();
  REQUIRE(refused.conflicts.size() == 1);
  CHECK(refused.conflicts[0].path == "a");
  CHECK(refused.conflicts[0].kind == ConflictKind::kChangedAndRemoved);
}

TEST_CASE("a schedule goes on under the next manager, and keeps as many as it says") {
  VersionsRig rig(3, {.candidates = 3});
  rig.cluster.runUntilHealed("admin");
  rig.snapshot("by hand");
  rig.ask(SetSchedule{{}, rig.top, {{Period::kMinutely, 2}, {Period::kDaily, 7}}}).take();
  rig.world.runFor(130s);
  const std::vector<std::string> before = rig.names("top/.snapshots");
  rig.cluster.kill(rig.cluster.manager("admin"));
  rig.world.runFor(200s);
  const std::vector<std::string> after = rig.names("top/.snapshots");
  REQUIRE(before.size() == 4);
  REQUIRE(after.size() == 4);
  CHECK(after[0] == "by hand");
  CHECK(after[1] == before[1]);
  CHECK(after[1].starts_with("daily-"));
  CHECK(after[2].starts_with("minutely-"));
  CHECK(after[2] > before[3]);
}

TEST_CASE_METHOD(VersionsRig, "a snapshot past the limit is refused, and deleting one makes room") {
  for (size_t i = 0; i < kMostSnapshotsOfADirectory; ++i) snapshot(concat(i));
  CHECK(failsWith(ask(TakeSnapshot{{}, top, "more"}), EMLINK, "limit of 4096 snapshots"));
  CHECK(names("top/.snapshots").size() == kMostSnapshotsOfADirectory);
  ask(DeleteSnapshot{{}, top, "7"}).take();
  CHECK(ask(TakeSnapshot{{}, top, "more"}).ok());
}

TEST_CASE_METHOD(VersionsRig, "a request whose reply is lost with the manager is done once") {
  const TakeSnapshot request{{.privileged = true, .request = 77}, top, "once"};
  world.run(admin.syncAll()).take();
  world.run(admin.node().session.call(request)).take();
  restartManager();
  CHECK(world.run(admin.node().session.call(request)).ok());
  CHECK(failsWith(ask(request), EEXIST, "already has a snapshot"));
}

TEST_CASE_METHOD(VersionsRig,
                 "a quota holds across a restart of the manager, with credit still out") {
  ask(SetQuota{{}, top, 64 * kKiB}).take();
  uint64_t written = 0;
  const auto append = [&](const std::string& name) {
    Client& client = cluster.client(name);
    const auto file = world.run(client.open(at("top/" + name), 0, true)).take();
    const int code = world.run(file->write({.data = Chain::zeros(kKiB), .append = true})).code();
    written += code == 0 ? kKiB : 0;
    return code;
  };
  for (const std::string name : {"c1", "c2"}) make(admin, top, name, S_IFREG | 0644);
  REQUIRE(append("c1") == 0);
  restartManager();
  while (append("c2") == 0) REQUIRE(written <= 64 * kKiB);
  CHECK(append("c1") == EDQUOT);
  CHECK(written == 64 * kKiB);
}

TEST_CASE_METHOD(VersionsRig, "a file that is open and has no name still counts against a quota") {
  ask(SetQuota{{}, top, 64 * kKiB}).take();
  auto file = world.run(admin.open(make(admin, top, "scratch", S_IFREG | 0644), 0, true)).take();
  world.run(admin.remove({{}, top, "scratch"})).take();
  CHECK(world.run(file->resize(60 * kKiB)).ok());
  CHECK(world.run(file->resize(70 * kKiB)).code() == EDQUOT);
  file.reset();
  CHECK(write(admin, make(admin, top, "next", S_IFREG | 0644), std::string(64 * kKiB, 'x')).ok());
}

TEST_CASE_METHOD(VersionsRig, "a check finds a wrong count of links in a fork that shows it") {
  const InodeId file = makeFile(admin, top, "file", "one");
  ask(MakeFork{{}, top, kRootInode, "fork"}).take();
  requireSound();
  cluster.kill("s1");
  {
    const auto catalog = world.machine("s1").disk.openIndex("catalog", 0).take();
    const std::string key = makeKey(catalog::kInodeKey, file);
    Inode record = decodeRecord<Inode>(catalog->get(key).take().value_or("")).take();
    ++record.links;
    Batch batch;
    batch.put(key, encodeRecord(record));
    catalog->write(batch);
  }
  cluster.startServer("s1");
  std::set<std::string> found;
  for (const upkeep::Finding& finding : cluster.check("admin", false).findings)
    found.insert(finding.path + ": " + finding.detail);
  CHECK(found == std::set<std::string>{"/fork/file: it should have 2 names and has 1",
                                       "/top/file: it should have 2 names and has 1"});
}

TEST_CASE_METHOD(VersionsRig, "a check finds a count of shared data that is wrong") {
  write(admin, makeFile(admin, top, "file", "one"), "two").take();
  snapshot("s");
  write(admin, at("top/file"), "six").take();
  requireSound();
  cluster.kill("s1");
  {
    const auto catalog = world.machine("s1").disk.openIndex("catalog", 0).take();
    Batch batch;
    catalog
        ->scan(makeKey(catalog::kShareKey), "",
               [&](std::string_view key, std::string_view) {
                 batch.erase(std::string(key));
                 return true;
               })
        .take();
    catalog->write(batch);
  }
  cluster.startServer("s1");
  const std::vector<upkeep::Finding> findings = cluster.check("admin", false).findings;
  REQUIRE(findings.size() == 1);
  CHECK(findings[0].path == "/top/file");
  CHECK(findings[0].detail == "its data is shared, but has no count");
}

}  // namespace
}  // namespace abacus::versions
