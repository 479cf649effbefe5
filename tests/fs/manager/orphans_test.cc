#include "tests/fs/volume_rig.h"

namespace abacus {
namespace {

struct UnnamedRig : testing::VolumeRig {
  // With its data synced.
  std::unique_ptr<OpenFile> openUnnamed() {
    const InodeId inode = world.run(client.createUnnamed({{}, kRootInode, 0600})).take().inode;
    std::unique_ptr<OpenFile> file = world.run(client.open(inode, 0, true)).take();
    world.run(file->write({.data = Bytes::copyOf("text")})).take();
    world.run(file->sync(false)).take();
    return file;
  }

  Client& client = cluster.client("client");
};

TEST_CASE("an unnamed file outlives its manager, and not its client unless it was linked") {
  UnnamedRig rig;
  if (GENERATE(false, true)) rig.world.run(rig.client.pin({"/", "all", Place::kServer})).take();
  std::unique_ptr<OpenFile> kept = rig.openUnnamed();
  std::unique_ptr<OpenFile> left = rig.openUnnamed();
  const InodeId keptId = kept->id();
  const InodeId leftId = left->id();
  rig.cluster.kill("s1");
  rig.cluster.startServer("s1");
  rig.cluster.runUntilHealed("client");
  rig.world.runFor(30s);
  CHECK(rig.world.run(left->read({0, 10}))->toString() == "text");
  rig.world.run(rig.client.linkUnnamed({{}, kRootInode, "kept", keptId})).take();
  rig.world.run(rig.client.syncAll()).take();
  CHECK(rig.cluster.check("client", false).findings.empty());

  kept.reset();
  left.reset();
  rig.cluster.kill("client");
  rig.world.runFor(90s);
  Client& other = rig.cluster.client("other");
  CHECK(rig.world.run(other.stat(leftId)).code() == ESTALE);
  CHECK(*rig.read(other, keptId) == "text");
  CHECK(rig.cluster.check("other", false).findings.empty());
}

}  // namespace
}  // namespace abacus
