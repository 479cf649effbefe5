#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <vector>

#include "fs/manager/upkeep/group_planner.h"
#include "volume/domains.h"

// The working state of planGroups(), which only its own steps use. Disks go by their numbers in
// Domains.
namespace abacus::upkeep {

struct DraftDisk {
  bool up = false;
  // Lost or overdue.
  bool gone = false;
  bool draining = false;
  // It may be given places now.
  bool open = false;
  double weight = 0;
  // Its size, less what is taken by things other than the volume.
  double capacityBytes = 0;
  // What its places will hold once all have filled, and what they would in a perfect balance.
  double bytes = 0;
  double fairBytes = 0;
  // Used by something other than its places, such as files of format 1.
  double looseBytes = 0;
  // What its filling places are fetching, and the free space that is left once they have.
  double incomingBytes = 0;
  double roomBytes = 0;
  // Positions in GroupDraft::groups.
  std::vector<size_t> groups;

  bool usable() const { return !gone && !draining; }
};

// How the places of one shape's groups should be divided among some disks.
struct Division {
  SpreadRule rule;
  // The places that each disk, host and rack should have, for each group.
  std::vector<double> ofDisk;
  std::vector<double> ofHost;
  std::vector<double> ofRack;
};

struct DraftShape {
  StripeShape units;
  bool wanted = false;
  // There are enough usable disks for a group.
  bool fits = false;
  Division division;
  // Of its viable groups: how many there are, the bytes in one place of each, and each disk's
  // places.
  size_t groups = 0;
  double bytes = 0;
  std::vector<double> places;

  size_t width() const { return division.rule.width; }
  bool inUse() const { return fits && (wanted || bytes > 0); }
  // How many places the disk is short of its share.
  double lack(size_t disk) const {
    return division.ofDisk[disk] * static_cast<double>(groups) - places[disk];
  }
};

struct DraftGroup {
  // Null if the plan creates it.
  const Group* group = nullptr;
  DraftShape* shape = nullptr;
  std::vector<size_t> disks;
  // In each place.
  double bytes = 0;
  // It holds nothing, or so much less than others that moving it counts as free.
  bool tiny = false;
  // Members that are up and complete.
  size_t sound = 0;
  // All members are sound and staying, and the plan has not changed it.
  bool settled = false;

  bool has(size_t disk) const { return std::find(disks.begin(), disks.end(), disk) != disks.end(); }
};

// How well a disk suits a group, from best to worst.
enum class Spread : uint8_t {
  // Its host and rack would have no more than their shares of the places, rounded up.
  kEven,
  kWithinRule,
  kBreaksRackRule,
  kBreaksHostRule,
};

// The cluster as it will be once the plan so far has been carried out.
class GroupDraft {
 public:
  GroupDraft(const ClusterState& state, Random& chance);
  GroupDraft(const GroupDraft&) = delete;
  GroupDraft& operator=(const GroupDraft&) = delete;

  Division divide(StripeShape units, const std::vector<bool>& among) const;
  // For `disk` in a group with `members`, of which the one at `place`, if any, makes way.
  Spread spreadWith(const Division& division, const std::vector<size_t>& members, size_t place,
                    size_t disk) const;
  // Whether the disk is open, has no part in the group yet, and has room for a place of it.
  bool canTake(const DraftGroup& group, size_t disk) const;
  // Adds to `counts`, for each other disk, the number of groups that it shares with this one.
  // Given a shape, only its groups count.
  void countPartners(size_t disk, std::vector<double>& counts,
                     const DraftShape* shape = nullptr) const;
  // The best disk to take the place, among those that spread the group no worse than `worst`.
  std::optional<size_t> successor(const DraftGroup& group, size_t place, Spread worst,
                                  MoveReason reason);

  void swap(size_t group, size_t place, size_t to, MoveReason reason);
  void create(DraftShape& shape, std::vector<size_t> members);

  const ClusterState& cluster;
  Random& random;
  const Domains domains;
  std::vector<DraftDisk> disks;
  std::map<StripeShape, DraftShape> shapes;
  // Without those that have lost too many members ever to be rebuilt.
  std::vector<DraftGroup> groups;
  GroupPlan plan;

 private:
  void addDisks();
  DraftShape& shapeOf(StripeShape units);
  void addGroup(const Group& group);
  void enrol(DraftGroup group);
};

// The steps of planGroups() that have files of their own.

// Swaps members of the groups that break the spread rule.
void spreadGroups(GroupDraft& draft);
// Moves data to disks that have too little. True while that is under way.
bool evenOutBytes(GroupDraft& draft);
// Moves places of tiny groups until each disk has its share of the shape's.
void evenOutPlaces(GroupDraft& draft, DraftShape& shape);
// Exchanges members between empty groups until each pair of disks shares its fair number.
void mixGroups(GroupDraft& draft, const DraftShape& shape);
// Creates groups of the shape until it has `count`.
void makeGroups(GroupDraft& draft, DraftShape& shape, size_t count);

}  // namespace abacus::upkeep
