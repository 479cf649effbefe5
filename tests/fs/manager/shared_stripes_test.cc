#include "tests/fs/volume_rig.h"
#include "tests/sim/tree_driver.h"

namespace abacus::versions {
namespace {

constexpr uint64_t kStripeBytes = uint64_t{2} * kDefaultUnitBytes;

// A file of two spans under 2+1, and a snapshot of it.
struct SharedStripesRig : testing::VolumeRig {
  static constexpr uint64_t kStripes = 8;

  SharedStripesRig() {
    world.run(admin.pin({"/", "all", Place::kClient})).take();
    for (char& byte : original) byte = static_cast<char>(world.random.next());
    for (uint64_t offset = 0; offset < original.size(); offset += kMiB)
      put("top/file", offset, original.substr(offset, kMiB));
    world.run(admin.versions().call(TakeSnapshot{sim::rootActor(), top, "s"})).take();
  }

  std::unique_ptr<OpenFile> open(Client& client, const std::string& path, bool writable) {
    const InodeId inode = world.run(sim::inodeAt(client, kRootInode, split(path, '/'))).take();
    return world.run(client.open(inode, 0, writable)).take();
  }
  void put(const std::string& path, uint64_t offset, const std::string& data) {
    const std::unique_ptr<OpenFile> opened = open(admin, path, true);
    world.run(opened->write({.offset = offset, .data = Bytes::copyOf(data)})).take();
    world.run(opened->sync(false)).take();
  }
  // Writes a little to each stripe, and gives what the file should then hold.
  std::string patchEachStripe(const std::string& path) {
    std::string expected = original;
    for (uint64_t stripe = 0; stripe < kStripes; ++stripe) {
      const std::string data(5000, 'x');
      // One write spans two units.
      const uint64_t offset = stripe * kStripeBytes + stripe * 65'000;
      put(path, offset, data);
      expected.replace(offset, data.size(), data);
    }
    return expected;
  }
  bool holds(const std::string& path, const std::string& expected) {
    const std::unique_ptr<OpenFile> opened = open(cluster.client("reader"), path, false);
    std::string found;
    for (uint64_t offset = 0; offset < expected.size(); offset += kMiB)
      found += world.run(opened->read({offset, kMiB})).take().toString();
    return found == expected;
  }
  void damage(const std::string& server) {
    for (int flips = 0; flips < 50; ++flips) REQUIRE(world.machine(server).disk.flipFileBit());
  }
  bool isSound() { return cluster.check("admin", false).findings.empty(); }

  Client& admin = cluster.client("admin");
  InodeId top = make(admin, kRootInode, "top", S_IFDIR | 0755);
  InodeId file = make(admin, top, "file", S_IFREG | 0644);
  std::string original = std::string(kStripes * kStripeBytes, '\0');
};

TEST_CASE_METHOD(SharedStripesRig, "the stores copy a shared stripe without it crossing the link") {
  const std::string path = GENERATE("top/file", "fork/file");
  world.run(admin.versions().call(MakeFork{sim::rootActor(), top, kRootInode, "fork"})).take();
  const sim::SimNetwork& link = world.machine("admin").network;
  const uint64_t before = link.sentBytes + link.receivedBytes;
  const std::string expected = patchEachStripe(path);
  CHECK(link.sentBytes + link.receivedBytes - before < kStripeBytes);
  CHECK(isSound());
  cluster.kill("s2");
  CHECK(holds(path, expected));
  CHECK(holds("top/.snapshots/s/file", original));
}

TEST_CASE_METHOD(SharedStripesRig, "a shared stripe is copied whole although a unit is unusable") {
  if (GENERATE(true, false)) {
    damage("s2");
  } else {
    cluster.kill("s2");
  }
  const std::string expected = patchEachStripe("top/file");
  cluster.startServer("s2");
  cluster.runUntilHealed("admin");
  cluster.kill("s3");
  CHECK(holds("top/file", expected));
}

TEST_CASE_METHOD(SharedStripesRig, "the scrub repairs data that only a snapshot has") {
  world.run(admin.remove({{}, top, "file", false})).take();
  world.run(admin.syncAll()).take();
  damage("s2");
  REQUIRE(!isSound());
  world.runFor(1min);
  REQUIRE(!isSound());
  world.runFor(10min);
  CHECK(isSound());
  cluster.kill("s3");
  CHECK(holds("top/.snapshots/s/file", original));
}

}  // namespace
}  // namespace abacus::versions
