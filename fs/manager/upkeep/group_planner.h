#pragma once

#include <set>
#include <utility>
#include <vector>

#include "rpc/task/environment.h"
#include "volume/group.h"

namespace abacus::upkeep {

// Data units and parity units.
using StripeShape = std::pair<uint8_t, uint8_t>;

// A place in a group that should go to another disk.
struct Swap {
  GroupId group{};
  size_t place = 0;
  ServerId to{};
  // kRebuilding, kDraining or kRebalancing.
  MoveReason reason = MoveReason::kNone;
  // About how much the new member will have to fetch.
  uint64_t bytes = 0;
};

struct GroupPlan {
  // With their shapes and members, and no ids.
  std::vector<Group> created;
  // The most urgent first, and at most one for each place.
  std::vector<Swap> swaps;
};

struct ClusterState {
  const VolumeMap& map;
  const GroupTable& table;
  const GroupBytes& held;
  // Disks that have been down for so long that they are to be rebuilt.
  std::set<ServerId> overdue;
  // Shapes that need groups, beside those that the table has.
  std::set<StripeShape> wanted;
  uint32_t groupsPerDisk = 0;
};

// What should change in the table now. Any part of it may be done. Some changes wait for others,
// but after a few rounds of doing it all and letting the new members fill, planning gives nothing.
GroupPlan planGroups(const ClusterState& cluster, Random& random);

// ENOSPC or EINVAL, with the reason, unless the other disks could take all that these hold.
Status checkCanDrain(const ClusterState& cluster, const std::set<ServerId>& disks);

}  // namespace abacus::upkeep
