#include "volume/group_picker.h"

#include <functional>

#include "tests/sim/model_cluster.h"
#include "tests/support/catch.h"

namespace abacus::group_picker_test {
namespace {

// Hosts of one disk each, with groups of 2+1 and a picker for them.
struct PickerRig {
  explicit PickerRig(size_t hosts) {
    for (size_t host = 0; host < hosts; ++host) cluster.addHost(sim::locationOf(host, 0), 1);
    cluster.settle();
  }

  // How many of `count` segments have a unit on each disk.
  std::map<ServerId, size_t> uses(size_t count) {
    std::map<ServerId, size_t> counts;
    for (const GroupId id : picker.pick(2, 1, count, cluster.random)) {
      for (const Member& member : cluster.table.find(id)->members) ++counts[member.disk];
    }
    return counts;
  }

  ServerInfo& change(ServerId disk) {
    ++cluster.map.version;
    return sim::diskOf(cluster.map, disk);
  }

  sim::ModelCluster cluster{{2, 1}, 48, 1};
  Shunned shunned;
  GroupPicker picker{cluster.map, cluster.table, shunned};
};

using Mishap = std::function<void(PickerRig&, ServerId)>;
void nearlyFill(PickerRig& rig, ServerId disk) { rig.change(disk).space.freeBytes = kGiB; }
void slowDown(PickerRig& rig, ServerId disk) { rig.shunned.slow.insert(disk); }
void stop(PickerRig& rig, ServerId disk) { rig.change(disk).session = {}; }
void drain(PickerRig& rig, ServerId disk) { rig.change(disk).draining = true; }
void fill(PickerRig& rig, ServerId disk) { rig.change(disk).space.freeBytes = 0; }
void refuse(PickerRig& rig, ServerId disk) { rig.shunned.full.insert(disk); }

TEST_CASE("the picker fills unequal disks together") {
  for (uint64_t seed = 0; seed < 4; ++seed) {
    CAPTURE(seed);
    sim::ModelCluster cluster({2, 1}, 48, seed);
    for (size_t disk = 0; disk < 16; ++disk) {
      cluster.addHost(sim::locationOf(disk % 8, 0), 1, sim::kTerabyte << cluster.random.below(3));
    }
    cluster.settle();
    cluster.fillTo(0.9, 10'000);
    const auto [least, most] = cluster.fullnessRange();
    CHECK(most - least < 0.05);
  }
}

TEST_CASE("the picker lets an emptier disk catch up, though it is in no more groups") {
  PickerRig rig(9);
  for (uint32_t disk = 2; disk <= 9; ++disk) rig.change(ServerId{disk}).space.freeBytes /= 2;
  // It has 2 of the 10 parts of free space, and a segment has 3 units.
  CHECK(rig.uses(2000)[ServerId{1}] == Approx(1200).epsilon(0.03));
}

TEST_CASE("the segments of one file use all disks about equally") {
  PickerRig rig(9);
  for (int file = 0; file < 20; ++file) {
    std::map<ServerId, size_t> uses = rig.uses(30);
    for (const ServerInfo& disk : rig.cluster.map.servers)
      REQUIRE(uses[disk.id] == Approx(10).margin(2));
  }
}

TEST_CASE("small files are shared out among the groups more evenly than by chance") {
  PickerRig rig(12);
  std::map<GroupId, size_t> files;
  for (size_t file = 0; file < 10 * rig.cluster.table.groups.size(); ++file)
    ++files[rig.picker.pick(2, 1, 1, rig.cluster.random).front()];
  CHECK(files.size() == rig.cluster.table.groups.size());
  for (const auto& [group, count] : files) CHECK(count == Approx(10).margin(3));
}

TEST_CASE("a little more free space does not draw all short files to a disk") {
  PickerRig rig(12);
  rig.change(ServerId{1}).space.freeBytes -= kGiB;
  rig.change(ServerId{2}).space.freeBytes -= 2 * kGiB;
  for (uint32_t disk = 3; disk <= 12; ++disk)
    rig.change(ServerId{disk}).space.freeBytes -= 3 * kGiB;
  std::map<ServerId, size_t> uses;
  for (int file = 0; file < 2000; ++file) {
    for (const auto& [disk, count] : rig.uses(2)) uses[disk] += count;
  }
  for (const auto& [disk, count] : uses) CHECK(count == Approx(1000).epsilon(0.08));
}

TEST_CASE("the picker goes around a disk that is slow, full, down or draining, until it recovers") {
  const size_t kind = GENERATE(0, 1, 2, 3, 4, 5);
  const std::vector<Mishap> mishaps{nearlyFill, slowDown, stop, drain, fill, refuse};
  CAPTURE(kind);
  PickerRig rig(6);
  const ServerId disk{2};
  const ServerInfo before = rig.change(disk);
  REQUIRE(rig.uses(100).size() == 6);

  mishaps[kind](rig, disk);
  const std::map<ServerId, size_t> uses = rig.uses(100);
  CHECK(!uses.contains(disk));
  CHECK(uses.size() == 5);
  for (const auto& [id, group] : rig.cluster.table.groups)
    REQUIRE(rig.picker.hasBetterThan(id) == (group.memberOn(disk) != nullptr));

  rig.change(disk) = before;
  rig.shunned = {};
  CHECK(rig.uses(100)[disk] == Approx(50).margin(5));
}

TEST_CASE("when every group has a flaw, the picker takes the lesser one") {
  const std::vector<Mishap> worsening{nearlyFill, slowDown, stop, drain, fill};
  for (size_t worse = 1; worse < worsening.size(); ++worse) {
    CAPTURE(worse);
    PickerRig rig(4);
    worsening[worse - 1](rig, ServerId{1});
    worsening[worse](rig, ServerId{2});
    std::map<ServerId, size_t> uses = rig.uses(20);
    CHECK(uses[ServerId{1}] == 20);
    CHECK(uses[ServerId{2}] == 0);
  }
}

TEST_CASE("the picker gives nothing for a shape that has no groups") {
  PickerRig rig(6);
  CHECK(rig.picker.pick(4, 2, 3, rig.cluster.random).empty());
  CHECK(rig.picker.pick(2, 1, 3, rig.cluster.random).size() == 3);
}

}  // namespace
}  // namespace abacus::group_picker_test
