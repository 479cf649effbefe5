#include <algorithm>

#include "fs/manager/upkeep/group_draft.h"

namespace abacus::upkeep {
namespace {

// Deals out the places of new groups, each to the disk that is furthest behind its share.
class GroupMaker {
 public:
  GroupMaker(GroupDraft& draft, DraftShape& shape, std::vector<bool> among)
      : draft_(draft),
        shape_(shape),
        among_(std::move(among)),
        division_(draft.divide(shape.units, among_)),
        lackOfDisk_(draft.disks.size()),
        lackOfHost_(draft.domains.hosts()),
        lackOfRack_(draft.domains.racks()) {
    for (size_t disk = 0; disk < among_.size(); ++disk) {
      if (among_[disk]) owe(disk, shape.lack(disk));
    }
  }

  void makeOne() {
    for (size_t disk = 0; disk < among_.size(); ++disk) owe(disk, division_.ofDisk[disk]);
    partners_.assign(among_.size(), 0);
    std::vector<size_t> members;
    while (members.size() < shape_.width()) {
      const size_t disk = nextMember(members);
      members.push_back(disk);
      owe(disk, -1);
      draft_.countPartners(disk, partners_);
    }
    // The neediest came first, and no disk should always have the same place.
    for (size_t i = members.size(); i > 1; --i) {
      std::swap(members[i - 1], members[draft_.random.below(i)]);
    }
    draft_.create(shape_, std::move(members));
  }

 private:
  void owe(size_t disk, double places) {
    lackOfDisk_[disk] += places;
    lackOfHost_[draft_.domains.hostOf(disk)] += places;
    lackOfRack_[draft_.domains.rackOf(disk)] += places;
  }

  // A host or rack that belongs in nearly every group can never make up for a turn that it misses,
  // so its own lack counts too, by how large its share is.
  double claimOf(size_t disk) const {
    const size_t host = draft_.domains.hostOf(disk);
    const size_t rack = draft_.domains.rackOfHost(host);
    const double repeats = partners_[disk] / (shape_.places[disk] + 1);
    return lackOfDisk_[disk] + lackOfHost_[host] * std::min(division_.ofHost[host], 1.0) / 2 +
           lackOfRack_[rack] * std::min(division_.ofRack[rack], 1.0) / 2 - kVariety * repeats;
  }

  size_t nextMember(const std::vector<size_t>& members) {
    std::optional<size_t> best;
    std::pair<Spread, double> leastCost;
    const size_t first = draft_.random.below(among_.size());
    for (size_t i = 0; i < among_.size(); ++i) {
      const size_t disk = first + i < among_.size() ? first + i : first + i - among_.size();
      if (!among_[disk]) continue;
      std::pair cost{Spread::kEven, -claimOf(disk)};
      if (best && cost >= leastCost) continue;
      if (std::find(members.begin(), members.end(), disk) != members.end()) continue;
      cost.first = draft_.spreadWith(division_, members, members.size(), disk);
      if (best && cost >= leastCost) continue;
      best = disk;
      leastCost = cost;
    }
    return *best;
  }

  // How many places of lack it outweighs to have always been with one of the members so far.
  static constexpr double kVariety = 4;

  GroupDraft& draft_;
  DraftShape& shape_;
  const std::vector<bool> among_;
  const Division division_;
  std::vector<double> lackOfDisk_;
  std::vector<double> lackOfHost_;
  std::vector<double> lackOfRack_;
  // For each disk, the groups that it shares with the members so far.
  std::vector<double> partners_;
};

}  // namespace

void makeGroups(GroupDraft& draft, DraftShape& shape, size_t count) {
  if (!shape.fits || shape.groups >= count) return;
  std::vector<bool> usable;
  std::vector<bool> up;
  for (const DraftDisk& disk : draft.disks) {
    usable.push_back(disk.usable());
    up.push_back(disk.usable() && disk.up);
  }
  const bool enoughUp =
      static_cast<size_t>(std::count(up.begin(), up.end(), true)) >= shape.width();
  GroupMaker maker(draft, shape, enoughUp ? up : usable);
  while (shape.groups < count) maker.makeOne();
}

}  // namespace abacus::upkeep
