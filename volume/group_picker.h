#pragma once

#include <memory>
#include <set>
#include <vector>

#include "rpc/task/environment.h"
#include "volume/group.h"

namespace abacus {

// What a node has seen for itself, sooner than the map can show it.
struct Shunned {
  // These answer much later than others.
  std::set<ServerId> slow;
  // These have given ENOSPC.
  std::set<ServerId> full;

  bool operator==(const Shunned&) const = default;
};

// Chooses the groups for new data, so that all disks fill together and none is waited for.
//
// Only the best kind of group that there is gets picked. From best to worst, a group may: be sound;
// have a member that is filling; be badly spread over hosts or racks; have a member that is nearly
// full, slow, down, draining or lost, or full; have too few members left to be written.
class GroupPicker {
 public:
  // It keeps the references, and follows changes to what they name. A change to the map or the
  // table must come with a new version.
  GroupPicker(const VolumeMap& map, const GroupTable& table, const Shunned& shunned);
  ~GroupPicker();

  // One group for each of `count` segments of equal size. Empty if no group has that shape.
  std::vector<GroupId> pick(uint8_t dataUnits, uint8_t parityUnits, size_t count, Random& random);
  // Whether pick() would give a better kind of group than this one.
  bool hasBetterThan(GroupId group);

 private:
  // What has been worked out for the groups of one shape.
  struct Choices;

  Choices& choicesFor(uint8_t dataUnits, uint8_t parityUnits);

  const VolumeMap& map_;
  const GroupTable& table_;
  const Shunned& shunned_;
  std::vector<std::unique_ptr<Choices>> shapes_;
};

}  // namespace abacus
