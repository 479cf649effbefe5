#pragma once

#include "fs/manager/upkeep/absences.h"
#include "fs/manager/upkeep/group_planner.h"
#include "fs/manager/upkeep/move_tally.h"

namespace abacus::upkeep {

// Carries out what planGroups() decides: it makes groups, and hands their places to other disks in
// order to rebuild, drain or rebalance. The new members fetch their units by themselves. What to do
// follows from the table, the map and the disks' reports, so after a restart it goes on.
class Regrouper {
 public:
  Regrouper(Endpoint& endpoint, catalog::Sessions& sessions, Absences& absences, MoveTally& tally,
            uint32_t groupsPerDisk);

  void start() { tasks_.spawnUncharged(watch()); }
  void stop() { tasks_.cancel(); }

  // Whether places are still being taken from disks that are lost, long down or draining.
  // It is taken to be so until the disks' present states have been looked at.
  bool evacuating();
  // Looks at the cluster again now.
  void reconsider();
  Status checkCanDrain(const std::set<ServerId>& disks);
  // The least parity of any file that is in no group, as the mover has found it.
  void setLooseParity(std::optional<uint8_t> parity) {
    if (std::exchange(looseParity_, parity) != parity) reconsider();
  }
  // Called when the last of the places that were filling is full.
  std::function<void()> onSettled = [] {};

  Answer<catalog::NeedGroups> handle(Caller caller, catalog::NeedGroups request);

 private:
  using Place = std::pair<GroupId, size_t>;

  std::set<ServerId> unwanted();
  Task<> watch();
  GroupPlan plan(const GroupBytes& held, StripeShape wanted, std::set<ServerId> overdue);
  std::vector<Group> settle();
  std::optional<ServerId> laterHolderOf(const Group& group, size_t place) const;
  std::vector<Swap> choose(const std::vector<Swap>& swaps) const;
  Task<> handOver(Swap swap);
  MoveReason reasonFor(const Member& member) const;
  void showProgress(const GroupBytes& held, const std::vector<Swap>& planned);

  const Environment& environment_;
  catalog::Sessions& sessions_;
  catalog::GroupRegister& groups_;
  const VolumeMap& map_;
  Absences& absences_;
  MoveTally& tally_;
  const uint32_t groupsPerDisk_;
  std::optional<uint8_t> looseParity_;
  bool evacuating_ = true;
  // What unwanted() gave when evacuating_ was worked out.
  std::set<ServerId> unwanted_;
  bool due_ = true;
  // Since onSettled was last called.
  bool swapped_ = false;
  // The places with data that are filling, with about how much each needs, and the sum of those
  // that have been filled since there was last nothing to do.
  std::map<Place, uint64_t> filling_;
  MoveProgress finished_;
  std::optional<MoveTally::Share> share_;
  TaskGroup tasks_;
};

}  // namespace abacus::upkeep
