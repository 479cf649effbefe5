// The swaps that only improve the balance. They cannot undo each other: none spreads a group worse,
// each lowers a measure of its own, and those that even out places move next to no bytes.

#include <algorithm>
#include <cmath>
#include <numeric>

#include "fs/manager/upkeep/group_draft.h"

namespace abacus::upkeep {
namespace {

// Writing alone leaves disks a little uneven, so that is no reason to move data. There are two: a
// disk has too few places, as when it is new, or it is off its fair bytes by this part of its size.
constexpr double kFarOff = 0.1;
constexpr double kEnoughPlaces = 0.97;
// A disk takes data while it has less than the first part of its fair bytes, and up to the second.
constexpr double kEnoughBytes = 0.97;
constexpr double kMostBytes = 1.1;

size_t placeOf(const DraftGroup& group, size_t disk) {
  return std::find(group.disks.begin(), group.disks.end(), disk) - group.disks.begin();
}

// Whether `to` can have the place without the group being spread any worse.
bool canPass(const GroupDraft& draft, const DraftGroup& group, size_t place, size_t to) {
  if (!group.settled || !draft.canTake(group, to)) return false;
  const Spread spread = draft.spreadWith(group.shape->division, group.disks, place, to);
  return spread <= (group.tiny ? Spread::kEven : Spread::kWithinRule) ||
         draft.domains.hostOf(to) == draft.domains.hostOf(group.disks[place]);
}

// Moves one member that spreads the group worse than `worst` to a disk that does not.
void respread(GroupDraft& draft, size_t index, Spread worst) {
  const DraftGroup& group = draft.groups[index];
  std::vector<std::pair<double, size_t>> crowded;
  for (size_t place = 0; place < group.disks.size(); ++place) {
    const size_t disk = group.disks[place];
    if (draft.spreadWith(group.shape->division, group.disks, place, disk) <= worst) continue;
    const DraftDisk& member = draft.disks[disk];
    crowded.emplace_back(group.tiny ? group.shape->lack(disk) : -member.bytes / member.fairBytes,
                         place);
  }
  std::sort(crowded.begin(), crowded.end());
  for (const auto& [need, place] : crowded) {
    if (const auto to = draft.successor(group, place, worst, MoveReason::kRebalancing)) {
      draft.swap(index, place, *to, MoveReason::kRebalancing);
      return;
    }
  }
}

class ByteBalancer {
 public:
  explicit ByteBalancer(GroupDraft& draft) : draft_(draft) {}

  bool run() {
    std::vector<size_t> takers;
    std::vector<size_t> others;
    bool anyFarOver = false;
    for (size_t i = 0; i < draft_.disks.size(); ++i) {
      const DraftDisk& disk = draft_.disks[i];
      if (!disk.up || disk.draining || disk.fairBytes == 0) continue;
      if (levelOf(i) > 1) givers_.push_back(i);
      anyFarOver = anyFarOver || isFarOver(i);
      if (!disk.open || levelOf(i) >= kEnoughBytes) continue;
      const bool farUnder = disk.fairBytes - disk.bytes > kFarOff * disk.weight;
      (farUnder || placesToGain(i) > 0 ? takers : others).push_back(i);
    }
    const size_t swapsBefore = draft_.plan.swaps.size();
    const bool anyTakers = !takers.empty();
    const auto isMoving = [](const DraftGroup& group) {
      return !group.tiny && !group.settled && group.sound != 0 && group.group->filling();
    };
    feed(std::move(takers));
    if (anyFarOver) {
      std::erase_if(givers_, [this](size_t disk) { return !isFarOver(disk); });
      feed(std::move(others));
    }
    return anyTakers && (draft_.plan.swaps.size() != swapsBefore || swapsBefore != 0 ||
                         std::any_of(draft_.groups.begin(), draft_.groups.end(), isMoving));
  }

 private:
  double levelOf(size_t disk) const {
    return draft_.disks[disk].bytes / draft_.disks[disk].fairBytes;
  }

  bool isFarOver(size_t number) const {
    const DraftDisk& disk = draft_.disks[number];
    return disk.bytes - disk.fairBytes > kFarOff * disk.weight;
  }

  // How many more places the disk can get, in shapes that hold data, before it has enough.
  double placesToGain(size_t disk) const {
    double places = 0;
    for (const auto& [units, shape] : draft_.shapes) {
      if (shape.fits && shape.bytes > 0) places += placesToGain(shape, disk);
    }
    return places;
  }

  static double placesToGain(const DraftShape& shape, size_t disk) {
    const double share = shape.lack(disk) + shape.places[disk];
    return std::max(std::round(share * kEnoughPlaces) - shape.places[disk], 0.0);
  }

  // A plan changes each group once, so when many disks join, the givers soon run out.
  bool hasDataToGive(size_t disk) const {
    const std::vector<size_t>& groups = draft_.disks[disk].groups;
    return std::any_of(groups.begin(), groups.end(), [this](size_t index) {
      return draft_.groups[index].settled && !draft_.groups[index].tiny;
    });
  }

  // The emptiest takes next, from the fullest that has something for it.
  void feed(std::vector<size_t> takers) {
    const auto isFuller = [this](size_t one, size_t other) {
      return std::pair(levelOf(one), one) > std::pair(levelOf(other), other);
    };
    if (takers.empty()) return;
    std::sort(givers_.begin(), givers_.end(), isFuller);
    while (!takers.empty()) {
      const auto taker = std::max_element(takers.begin(), takers.end(), isFuller);
      auto giver = levelOf(*taker) < kEnoughBytes ? givers_.begin() : givers_.end();
      while (giver != givers_.end() && !passOne(*giver, *taker)) {
        giver = hasDataToGive(*giver) ? giver + 1 : givers_.erase(giver);
      }
      if (giver == givers_.end()) {
        takers.erase(taker);
        continue;
      }
      std::rotate(giver, giver + 1, std::lower_bound(giver + 1, givers_.end(), *giver, isFuller));
    }
  }

  // The most that can move with the two disks ending closer than they began. That must hold for
  // their places alone, which the table shows at once, and also for all that they store, which
  // lags.
  double mostToPass(size_t from, size_t to) const {
    const DraftDisk& giver = draft_.disks[from];
    const DraftDisk& taker = draft_.disks[to];
    const auto fullnessOf = [](const DraftDisk& disk) {
      return (disk.bytes + disk.looseBytes) / disk.capacityBytes;
    };
    constexpr double kGaps = 1.8;
    const double byPlaces =
        (levelOf(from) - levelOf(to)) / (1 / giver.fairBytes + 1 / taker.fairBytes);
    const double byAll = (fullnessOf(giver) - fullnessOf(taker)) /
                         (1 / giver.capacityBytes + 1 / taker.capacityBytes);
    return std::min({kGaps * byPlaces, kGaps * byAll, kMostBytes * taker.fairBytes - taker.bytes});
  }

  // Prefers the smallest group that is large enough for the taker to reach its bytes no later than
  // it has enough places, since it stops taking then.
  bool passOne(size_t from, size_t to) {
    if (levelOf(from) <= 1) return false;
    const double most = mostToPass(from, to);
    const double ideal =
        (draft_.disks[to].fairBytes - draft_.disks[to].bytes) / std::max(placesToGain(to), 1.0);
    std::optional<size_t> best;
    std::pair<bool, double> leastCost;
    for (const size_t index : draft_.disks[from].groups) {
      const DraftGroup& group = draft_.groups[index];
      if (group.tiny || !group.settled || group.bytes > most) continue;
      const std::pair cost{group.bytes < ideal, std::abs(group.bytes - ideal)};
      if ((best && cost >= leastCost) || !canPass(draft_, group, placeOf(group, from), to))
        continue;
      best = index;
      leastCost = cost;
    }
    if (best) draft_.swap(*best, placeOf(draft_.groups[*best], from), to, MoveReason::kRebalancing);
    return best.has_value();
  }

  GroupDraft& draft_;
  // Disks with more than their fair bytes, the fullest first.
  std::vector<size_t> givers_;
};

// Gives `to` a place in the tiny group of `from` whose other members it knows least.
bool passTinyPlace(GroupDraft& draft, const DraftShape& shape, size_t from, size_t to,
                   const std::vector<double>& partners) {
  std::optional<size_t> best;
  std::pair<bool, double> leastCost;
  for (const size_t index : draft.disks[from].groups) {
    const DraftGroup& group = draft.groups[index];
    if (group.shape != &shape || !group.tiny) continue;
    if (!canPass(draft, group, placeOf(group, from), to)) continue;
    std::pair cost{group.bytes > 0, 0.0};
    for (const size_t disk : group.disks) cost.second += partners[disk];
    if (best && cost >= leastCost) continue;
    best = index;
    leastCost = cost;
  }
  if (best) draft.swap(*best, placeOf(draft.groups[*best], from), to, MoveReason::kRebalancing);
  return best.has_value();
}

}  // namespace

void spreadGroups(GroupDraft& draft) {
  for (size_t index = 0; index < draft.groups.size(); ++index) {
    const DraftGroup& group = draft.groups[index];
    if (!group.shape->inUse()) continue;
    if (group.settled) respread(draft, index, Spread::kWithinRule);
    if (group.settled && group.tiny) respread(draft, index, Spread::kEven);
  }
}

bool evenOutBytes(GroupDraft& draft) { return ByteBalancer(draft).run(); }

void evenOutPlaces(GroupDraft& draft, DraftShape& shape) {
  // Passing a place between disks whose lacks differ by just 1 would only exchange their lacks.
  constexpr double kWorthPassing = 1.05;
  std::vector<bool> canGive(draft.disks.size());
  for (const DraftGroup& group : draft.groups) {
    if (group.shape != &shape || !group.tiny || !group.settled) continue;
    for (const size_t disk : group.disks) canGive[disk] = true;
  }
  std::vector<size_t> givers;
  std::vector<size_t> takers;
  for (size_t disk = 0; disk < draft.disks.size(); ++disk) {
    if (canGive[disk]) givers.push_back(disk);
    if (draft.disks[disk].open && shape.lack(disk) > 0) takers.push_back(disk);
  }
  const auto lacksLess = [&shape](size_t one, size_t other) {
    return std::pair(shape.lack(one), one) < std::pair(shape.lack(other), other);
  };
  std::sort(givers.begin(), givers.end(), lacksLess);
  std::vector<double> partners;
  while (!takers.empty() && !givers.empty()) {
    const auto taker = std::max_element(takers.begin(), takers.end(), lacksLess);
    const size_t to = *taker;
    const auto isWorthIt = [&](size_t from) {
      return shape.lack(to) - shape.lack(from) > kWorthPassing;
    };
    if (!isWorthIt(givers.front())) return;
    partners.assign(draft.disks.size(), 0);
    draft.countPartners(to, partners);
    const auto giver = std::find_if(givers.begin(), givers.end(), [&](size_t from) {
      return isWorthIt(from) && passTinyPlace(draft, shape, from, to, partners);
    });
    if (giver == givers.end()) {
      takers.erase(taker);
      continue;
    }
    std::rotate(giver, giver + 1, std::find_if(giver + 1, givers.end(), [&](size_t other) {
                  return other != to && !lacksLess(other, *giver);
                }));
    std::erase(givers, to);
  }
}

}  // namespace abacus::upkeep
