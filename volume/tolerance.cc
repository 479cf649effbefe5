#include <algorithm>
#include <bit>
#include <functional>
#include <limits>
#include <span>

#include "volume/domains.h"
#include "volume/group_picker.h"
#include "volume/inode.h"

namespace abacus {
namespace {

// A disk, host or rack, and a bit for each place of a group that would be lost with it.
struct Stake {
  size_t domain = 0;
  uint32_t places = 0;
};

bool hasAllItsUnits(const ServerInfo* disk) {
  return disk != nullptr && disk->up() && !disk->lost && disk->staleStripes == 0;
}

// Whether losing `losses` more of the stakes, which are largest first, can lose over `spare`
// places.
bool canExceed(std::span<const Stake> stakes, int losses, uint32_t lost, int spare) {
  if (std::popcount(lost) > spare) return true;
  for (size_t i = 0; i < stakes.size(); ++i) {
    if (std::popcount(lost) + losses * std::popcount(stakes[i].places) <= spare) break;
    if (canExceed(stakes.subspan(i + 1), losses - 1, lost | stakes[i].places, spare)) return true;
  }
  return false;
}

// Lowers a Tolerance to what each group or file shown to it can survive.
class ToleranceTally {
 public:
  explicit ToleranceTally(const VolumeMap& map) : map_(map), domains_(map) {}

  void addGroup(const Group& group) {
    int spare = group.parityUnits;
    disks_.clear();
    for (size_t place = 0; place < group.members.size(); ++place) {
      const Member& member = group.members[place];
      if (!hasAllItsUnits(map_.find(member.disk)) ||
          (member.filling && !hasAllItsUnits(map_.find(member.source)))) {
        --spare;
        continue;
      }
      disks_.push_back({*numberOf(map_, member.disk), 1U << place});
      if (member.filling) disks_.push_back({*numberOf(map_, member.source), 1U << place});
    }
    lower(least_.disks, spare, [](size_t disk) { return disk; });
    lower(least_.hosts, spare, [this](size_t disk) { return domains_.hostOf(disk); });
    lower(least_.racks, spare, [this](size_t disk) { return domains_.rackOf(disk); });
  }

  // A file whose units may be on any disks.
  void addLoose(int spare) {
    std::vector<int> onHost(domains_.hosts());
    std::vector<int> inRack(domains_.racks());
    std::vector<int> onDisk;
    for (size_t disk = 0; disk < domains_.disks(); ++disk) {
      if (map_.servers[disk].emptied) continue;
      if (!hasAllItsUnits(&map_.servers[disk])) {
        --spare;
        continue;
      }
      onDisk.push_back(1);
      ++onHost[domains_.hostOf(disk)];
      ++inRack[domains_.rackOf(disk)];
    }
    least_.disks = std::min(least_.disks, howManyFit(std::move(onDisk), spare));
    least_.hosts = std::min(least_.hosts, howManyFit(std::move(onHost), spare));
    least_.racks = std::min(least_.racks, howManyFit(std::move(inRack), spare));
  }

  Tolerance least() const { return least_; }

 private:
  // How many of the largest domains together have at most `spare` disks. One must be left.
  static uint32_t howManyFit(std::vector<int> sizes, int spare) {
    std::erase(sizes, 0);
    std::sort(sizes.begin(), sizes.end(), std::greater<>());
    uint32_t count = 0;
    for (; count + 1 < sizes.size() && sizes[count] <= spare; ++count) spare -= sizes[count];
    return count;
  }

  template <typename DomainOf>
  void lower(uint32_t& tolerated, int spare, DomainOf domainOf) {
    tolerated = std::min<uint32_t>(tolerated, std::max(spare, 0));
    if (tolerated == 0) return;
    stakes_.clear();
    for (const Stake& disk : disks_) {
      const size_t domain = domainOf(disk.domain);
      const auto known = std::find_if(stakes_.begin(), stakes_.end(), [domain](const Stake& each) {
        return each.domain == domain;
      });
      Stake& stake = known != stakes_.end() ? *known : stakes_.emplace_back(Stake{domain, 0});
      stake.places |= disk.places;
    }
    std::sort(stakes_.begin(), stakes_.end(), [](const Stake& one, const Stake& other) {
      return std::popcount(one.places) > std::popcount(other.places);
    });
    while (tolerated != 0 && canExceed(stakes_, static_cast<int>(tolerated), 0, spare)) --tolerated;
  }

  static constexpr uint32_t kAny = std::numeric_limits<uint32_t>::max();

  const VolumeMap& map_;
  Domains domains_;
  Tolerance least_{kAny, kAny, kAny};
  std::vector<Stake> disks_;
  std::vector<Stake> stakes_;
};

}  // namespace

Tolerance toleranceOf(const VolumeMap& map, const GroupTable& table, const GroupBytes& held,
                      std::optional<uint8_t> loose) {
  const Template usual = defaultTemplate(map);
  const Shunned none;
  GroupPicker picker(map, table, none);
  ToleranceTally tally(map);
  bool hasUsual = false;
  for (const auto& [id, group] : table.groups) {
    const bool isUsual =
        group.dataUnits == usual.dataUnits && group.parityUnits == usual.parityUnits;
    hasUsual = hasUsual || isUsual;
    if (held.contains(id) || (isUsual && !picker.hasBetterThan(id))) tally.addGroup(group);
  }
  if (!hasUsual) tally.addLoose(usual.parityUnits);
  if (loose) tally.addLoose(*loose);

  Tolerance tolerance = tally.least();
  const auto isInRack = [](const ServerInfo& disk) {
    return !disk.lost && !disk.location.rack.empty();
  };
  if (std::none_of(map.servers.begin(), map.servers.end(), isInRack)) tolerance.racks = 0;
  return tolerance;
}

}  // namespace abacus
