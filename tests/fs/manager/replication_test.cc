#include "fs/manager/records.h"
#include "fs/manager/replication/backup.h"
#include "fs/manager/replication/journaled_index.h"
#include "tests/sim/etcd.h"
#include "tests/support/catch.h"

namespace abacus::replica {
namespace {

using Contents = std::map<std::string, std::string>;

Contents scanned(Index& index, const std::string& prefix, const std::string& from = "",
                 size_t most = SIZE_MAX) {
  Contents found;
  index
      .scan(prefix, from,
            [&](std::string_view key, std::string_view value) {
              REQUIRE((found.empty() || found.rbegin()->first < key));
              REQUIRE(found.size() < most);
              found.emplace(key, value);
              return found.size() < most;
            })
      .take();
  return found;
}

struct ReplicaRig {
  std::unique_ptr<Index> openIndex(const std::string& name) {
    return world.machine("s1").disk.openIndex(name, 0).take();
  }

  Status restore(const std::string& backup) {
    std::string_view left = backup;
    BackupReader reader([&left](size_t size) -> Result<std::string> {
      std::string bytes(left.substr(0, size));
      left.remove_prefix(bytes.size());
      return bytes;
    });
    TRY(reader.readHeading());
    restored = openIndex(concat("restored-", ++restores));
    return world.run(reader.restoreInto(*restored));
  }

  sim::World world{1};
  sim::SimEtcd etcd{world};
  std::unique_ptr<Index> restored;
  int restores = 0;
};

TEST_CASE_METHOD(ReplicaRig,
                 "a journaled index reads as a map does, whatever has yet to be committed") {
  Coordinator& coordinator = etcd.clientOn("s1");
  const Coordinator::Transaction claim{
      .written = {{kLeaderKey, encodeRecord(Leader{})},
                  {kStartKey, encodeRecord(Start{kJournalVersion, "", 1})}},
      .read = {stateSpan()}};
  const std::unique_ptr<Index> local = openIndex("catalog");
  Replica replica(*local, {1});
  const State state = *stateIn(*world.run(coordinator.transact(claim)));
  Term term(world, coordinator, replica, {}, state, world.now());
  JournaledIndex index(world, term, *local);
  Contents model;
  Random& random = world.random;
  const auto anyKey = [&] {
    return concat(static_cast<char>('a' + random.below(3)), random.below(12));
  };
  for (int step = 0; step < 2000; ++step) {
    Batch batch;
    for (uint64_t count = random.below(3); count > 0; --count) {
      const std::string key = anyKey();
      random.below(2) == 0 ? batch.erase(key) : batch.put(key, concat(step));
      if (batch.changes.back().value) model[key] = concat(step);
      if (!batch.changes.back().value) model.erase(key);
    }
    index.write(batch);
    if (random.below(4) == 0) world.runFor(1ms * random.below(40));

    const std::string from = anyKey();
    const size_t most = 1 + random.below(8);
    Contents expected;
    for (auto at = model.lower_bound(from);
         at != model.end() && at->first[0] == from[0] && expected.size() < most; ++at)
      expected.insert(*at);
    REQUIRE(scanned(index, from.substr(0, 1), from, most) == expected);
    REQUIRE(index.get(from)->has_value() == model.contains(from));
  }
  world.run(index.sync());
  Contents committed = scanned(*local, "");
  committed.erase(makeKey(catalog::kPositionKey));
  CHECK(committed == model);
}

TEST_CASE_METHOD(ReplicaRig,
                 "a replica applies a group whole, and drops one that a manager left unfinished") {
  const std::unique_ptr<Index> local = openIndex("catalog");
  Replica replica(*local, {1});
  replica.follow(packPiece({true, false, {{"abandoned", "1"}}})).take();
  replica.follow(packPiece({true, false, {{"a", "1"}}})).take();
  CHECK(scanned(*local, "a").empty());
  CHECK(replica.position().offset == 0);
  replica.follow(packPiece({false, true, {{"ab", "2"}}})).take();
  CHECK(scanned(*local, "a") == Contents{{"a", "1"}, {"ab", "2"}});
  CHECK((*positionIn(*local))->offset == replica.cursor());

  std::string newer = packPiece({});
  ++newer[0];
  CHECK(replica.follow(newer).code() == ENOTSUP);
}

TEST_CASE_METHOD(ReplicaRig, "a backup that is cut short, damaged or newer is refused") {
  const std::string heading = backupHeading("volume");
  const std::string backup =
      heading +
      backupFrame({true, false, {{makeKey(catalog::kFormatKey), encodeRecord(uint32_t{1})}}}) +
      backupFrame({false, true, {{"a", "1"}}});
  REQUIRE(restore(backup).ok());
  CHECK(scanned(*restored, "a") == Contents{{"a", "1"}});
  for (size_t size = 0; size < backup.size(); ++size)
    CHECK_FALSE(restore(backup.substr(0, size)).ok());
  for (size_t at = heading.size(); at < backup.size(); ++at) {
    std::string damaged = backup;
    damaged[at] ^= 1;
    CAPTURE(at);
    CHECK_FALSE(restore(damaged).ok());
  }
  CHECK(restore("AbacusFS catalog 2 volume\n").code() == ENOTSUP);
}

}  // namespace
}  // namespace abacus::replica
