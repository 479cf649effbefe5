#pragma once

#include <set>
#include <string>
#include <vector>

#include "fs/manager/upkeep/group_planner.h"
#include "volume/group_picker.h"

namespace abacus::sim {

constexpr uint64_t kTerabyte = 1'000'000'000'000;

// Adds a disk that is up and empty. Each host is one server.
ServerId addDisk(VolumeMap& map, const Location& location, uint64_t bytes = kTerabyte);
ServerInfo& diskOf(VolumeMap& map, ServerId disk);
// Host number `host`, with the hosts dealt out over `racks` racks. With 0, it is in none.
Location locationOf(size_t host, size_t racks);

// What it took to carry out all that the planner asked for.
struct Settling {
  // Planning gave nothing in the end.
  bool converged = false;
  size_t rounds = 0;
  uint64_t movedBytes = 0;
  // The disks that fetched data, with how much, and the other members of their groups.
  std::map<ServerId, uint64_t> fetched;
  std::set<ServerId> partners;
  double longestPlanSeconds = 0;
};

// The CPU time of this process, which other work on the machine does not add to.
double cpuSeconds();

// A volume of one shape in which data is only a count of bytes for each group, so that the real
// planner and picker can be run on petabytes.
class ModelCluster {
 public:
  ModelCluster(upkeep::StripeShape units, uint32_t groupsPerDisk, uint64_t seed);

  std::vector<ServerId> addHost(const Location& location, size_t disks, uint64_t bytes = kTerabyte);
  void lose(ServerId disk);

  upkeep::ClusterState state() const;
  upkeep::GroupPlan plan() { return upkeep::planGroups(state(), random); }
  // Plans and carries out plans, as many swaps at a time as a manager would, until none is left.
  Settling settle();
  // Writes `files` equal files, each to one group, which together bring the volume to `fullness`.
  // The picker sees the disks' free space a hundred times on the way.
  void fillTo(double fullness, size_t files);

  // These count only the disks that are neither lost nor draining.
  uint64_t usedBytes() const;
  uint64_t totalBytes() const;
  double fullness() const;
  // Of the emptiest disk and the fullest.
  std::pair<double, double> fullnessRange() const;
  size_t badlySpreadGroups() const;

  const upkeep::StripeShape shape;
  SeededRandom random;
  VolumeMap map{.format = kGroupsFormat};
  GroupTable table;
  GroupBytes held;
  bool shapeIsWanted = true;

 private:
  void carryOut(upkeep::GroupPlan work, Settling& settling);
  // Brings the map up to date with the table and what the groups hold.
  void report();

  uint32_t groupsPerDisk_;
};

}  // namespace abacus::sim
