#include "tests/fs/volume_rig.h"
#include "volume/health.h"

namespace abacus {
namespace {

TEST_CASE("an etcd that forbids compaction is a problem only while its history piles up") {
  const replica::JournalLimits limits{64 * kKiB, 4 * kKiB};
  testing::VolumeRig rig(1, {.candidates = 1, .config = {.journal = limits}});
  Client& client = rig.cluster.client("client");
  rig.cluster.etcd.forbidsCompaction = true;
  int files = 0;
  // Each round writes more than the limit on history, and ten of them more than eight times that.
  const auto work = [&](bool etcdCompacts) {
    for (int round = 0; round < 10; ++round) {
      for (int i = 0; i < 12; ++i) {
        rig.make(client, kRootInode, concat("file-", ++files), S_IFREG | 0644);
        rig.world.run(client.syncAll()).take();
      }
      if (etcdCompacts) rig.cluster.etcd.compactByItself();
      rig.world.runFor(6s);
    }
    return problemsOf(client.map());
  };
  CHECK(work(true).empty());

  const std::vector<Problem> problems = work(false);
  REQUIRE(problems.size() == 1);
  CHECK(problems[0].cause.find("compact its history") != std::string::npos);
  CHECK(problems[0].cure.find("--auto-compaction-retention") != std::string::npos);
  CHECK(client.status().health != "healthy");

  CHECK(work(true).empty());
}

}  // namespace
}  // namespace abacus
