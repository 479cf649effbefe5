#include "volume/group_picker.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <span>

#include "volume/domains.h"

namespace abacus {
namespace {

// From best to worst.
enum class Flaw : uint8_t {
  kNone,
  kFilling,
  kBadlySpread,
  kNearlyFull,
  kSlow,
  kDown,
  kDeparting,
  kFull,
  kTooFew,
};

// Lower is better.
struct GroupKind {
  Flaw worst = Flaw::kNone;
  // Members that a write would have to go without, and members that it would wait for.
  uint8_t absent = 0;
  uint8_t slow = 0;

  auto operator<=>(const GroupKind&) const = default;
};

bool isServing(const ServerInfo* disk) { return disk != nullptr && disk->up() && !disk->lost; }

Flaw flawOf(const ServerInfo* disk, const Shunned& shunned) {
  if (disk == nullptr) return Flaw::kDown;
  const bool noRoom = disk->space.totalBytes != 0 && disk->space.freeBytes == 0;
  if (isServing(disk) && (noRoom || disk->outOfSpace || shunned.full.contains(disk->id))) {
    return Flaw::kFull;
  }
  if (disk->lost || disk->draining) return Flaw::kDeparting;
  if (!disk->up()) return Flaw::kDown;
  if (shunned.slow.contains(disk->id)) return Flaw::kSlow;
  return disk->nearlyFull() ? Flaw::kNearlyFull : Flaw::kNone;
}

GroupKind kindOf(const VolumeMap& map, const Shunned& shunned, const Group& group,
                 bool wellSpread) {
  GroupKind kind{wellSpread ? Flaw::kNone : Flaw::kBadlySpread};
  size_t readable = 0;
  for (const Member& member : group.members) {
    const ServerInfo* disk = map.find(member.disk);
    kind.worst = std::max(kind.worst, flawOf(disk, shunned));
    if (member.filling) kind.worst = std::max(kind.worst, Flaw::kFilling);
    if (!isServing(disk) || member.disk == group.leaving) {
      kind.worst = std::max(kind.worst, Flaw::kDown);
      ++kind.absent;
      continue;
    }
    if (shunned.slow.contains(member.disk)) ++kind.slow;
    if (!member.filling || isServing(map.find(member.source))) ++readable;
  }
  if (readable < group.dataUnits) kind.worst = Flaw::kTooFew;
  return kind;
}

}  // namespace

// A group's weight is the product of a factor for each of its disks. The factors are fitted so that
// each disk's part of the new data follows its free space. Of all the weights that do that, those
// of this form are the most even.
struct GroupPicker::Choices {
  uint8_t dataUnits = 0;
  uint8_t parityUnits = 0;
  // What the rest was worked out from.
  uint64_t mapVersion = 0;
  uint64_t tableVersion = 0;
  Shunned shunned;

  // The groups of the best kind, ascending, and the numbers of their disks, one group after
  // another.
  std::vector<GroupId> groups;
  std::vector<size_t> members;
  // Empty until a pick needs them, as hasBetterThan() does not.
  std::vector<double> cumulativeWeights;
  Domains domains;
  SpreadRule rule;
  // By disk. A load is the chance that a pick has that disk.
  std::vector<double> factors;
  std::vector<double> loads;
  // Where the last file began.
  std::optional<uint64_t> turn;

  std::span<const size_t> disksOf(size_t group) const {
    return std::span(members).subspan(group * rule.width, rule.width);
  }

  void gather(const VolumeMap& map, const GroupTable& table, const Shunned& nowShunned) {
    mapVersion = map.version;
    tableVersion = table.version;
    shunned = nowShunned;
    domains = Domains(map);
    rule = spreadRuleFor(domains, usableDisks(map), dataUnits, parityUnits);
    groups.clear();
    members.clear();
    cumulativeWeights.clear();
    GroupKind best;
    bool allWellSpread = true;
    for (const auto& [id, group] : table.groups) {
      if (group.dataUnits != dataUnits || group.parityUnits != parityUnits) continue;
      if (group.members.size() != rule.width) continue;
      const bool wellSpread = isWellSpread(map, domains, rule, group);
      const GroupKind kind = kindOf(map, shunned, group, wellSpread);
      if (groups.empty() || kind < best) {
        best = kind;
        allWellSpread = true;
        groups.clear();
        members.clear();
      }
      if (kind != best) continue;
      allWellSpread = allWellSpread && wellSpread;
      groups.push_back(id);
      // The table may be ahead of the map. Disks that the map lacks share one extra number.
      for (const Member& member : group.members) {
        members.push_back(numberOf(map, member.disk).value_or(domains.disks()));
      }
    }
    if (!allWellSpread) rule.perHost = rule.perRack = rule.width;
  }

  // The loads that would fill the disks together.
  std::vector<double> wantedLoads(const VolumeMap& map) const {
    double mostFree = 1;
    for (const ServerInfo& disk : map.servers) {
      mostFree = std::max(mostFree, static_cast<double>(disk.space.freeBytes));
    }
    std::vector<double> room(domains.disks());
    for (const size_t disk : members) {
      if (disk >= room.size()) continue;
      // A disk that has yet to report its size is new, and so probably empty.
      const Space& space = map.servers[disk].space;
      room[disk] =
          space.totalBytes == 0 ? mostFree : std::max(static_cast<double>(space.freeBytes), 1.0);
    }
    return pack(domains, rule, room).shares;
  }

  void weighByFactors() {
    loads.assign(factors.size(), 0);
    cumulativeWeights.resize(groups.size());
    double total = 0;
    for (size_t group = 0; group < groups.size(); ++group) {
      const std::span<const size_t> disks = disksOf(group);
      double weight = 1;
      for (const size_t disk : disks) weight *= factors[disk];
      for (const size_t disk : disks) loads[disk] += weight;
      cumulativeWeights[group] = total += weight;
    }
    for (double& load : loads) load /= total;
  }

  // Iterative scaling, from where the last fit ended.
  void fit(const VolumeMap& map) {
    constexpr double kCloseEnough = 0.005;
    // Keeps the product of the widest group's factors within a double.
    constexpr double kMostFactor = 1e8;
    // Where the table cannot give the wanted loads, factors would otherwise drift without end, and
    // be slow to come back once it can.
    constexpr double kMemory = 0.9;
    const int rounds = factors.empty() ? 64 : 16;
    factors.resize(domains.disks() + 1, 1);
    for (double& factor : factors) factor = std::pow(factor, kMemory);
    const std::vector<double> wanted = wantedLoads(map);
    weighByFactors();
    for (int round = 0; round < rounds; ++round) {
      double worstError = 0;
      for (size_t disk = 0; disk < wanted.size(); ++disk) {
        if (wanted[disk] == 0 || loads[disk] == 0) continue;
        const double ratio = wanted[disk] / loads[disk];
        worstError = std::max(worstError, std::abs(ratio - 1));
        const double step = std::pow(ratio, 1 / static_cast<double>(rule.width));
        factors[disk] = std::clamp(factors[disk] * step, 1 / kMostFactor, kMostFactor);
      }
      weighByFactors();
      if (worstError < kCloseEnough) break;
    }
  }

  // All 64-bit numbers are divided among the groups by their weights.
  size_t groupAt(uint64_t number) const {
    const double point = static_cast<double>(number >> 11) * 0x1p-53 * cumulativeWeights.back();
    const auto last = cumulativeWeights.end() - 1;
    return std::upper_bound(cumulativeWeights.begin(), last, point) - cumulativeWeights.begin();
  }

  // Most files have one segment. Steps of the golden ratio give each group its part of them far
  // more exactly than chance would, so a lost disk's partners each have as much to send.
  size_t groupForFirstSegment(Random& random) {
    constexpr uint64_t kGoldenStep = 0x9e3779b97f4a7c15;
    turn = turn ? *turn + kGoldenStep : random.next();
    return groupAt(*turn);
  }

  // Each segment takes, of a few draws, the group whose disks are furthest behind their loads. A
  // disk that the segment before it has counts as a little further ahead.
  std::vector<GroupId> drawEvenly(size_t count, Random& random) {
    constexpr int kDraws = 12;
    constexpr double kJustUsed = 0.5;
    // Otherwise the disks whose loads are a hair larger would win every tie.
    constexpr double kLeastGain = 0.1;
    std::vector<GroupId> picked;
    picked.reserve(count);
    std::vector<double> uses(loads.size());
    std::span<const size_t> previous;
    while (picked.size() < count) {
      const auto leadOf = [&](size_t group) {
        double lead = 0;
        for (const size_t disk : disksOf(group)) {
          lead += uses[disk] - loads[disk] * static_cast<double>(picked.size());
        }
        return lead;
      };
      size_t best = picked.empty() ? groupForFirstSegment(random) : groupAt(random.next());
      double leastLead = leadOf(best);
      for (int i = 1; i < kDraws; ++i) {
        const size_t other = groupAt(random.next());
        const double lead = leadOf(other);
        if (lead > leastLead - kLeastGain) continue;
        best = other;
        leastLead = lead;
      }
      for (const size_t disk : previous) uses[disk] -= kJustUsed;
      previous = disksOf(best);
      for (const size_t disk : previous) uses[disk] += 1 + kJustUsed;
      picked.push_back(groups[best]);
    }
    return picked;
  }
};

GroupPicker::GroupPicker(const VolumeMap& map, const GroupTable& table, const Shunned& shunned)
    : map_(map), table_(table), shunned_(shunned) {}

GroupPicker::~GroupPicker() = default;

GroupPicker::Choices& GroupPicker::choicesFor(uint8_t dataUnits, uint8_t parityUnits) {
  for (const std::unique_ptr<Choices>& each : shapes_) {
    if (each->dataUnits != dataUnits || each->parityUnits != parityUnits) continue;
    if (each->mapVersion != map_.version || each->tableVersion != table_.version ||
        each->domains.disks() != map_.servers.size() || each->shunned != shunned_) {
      each->gather(map_, table_, shunned_);
    }
    return *each;
  }
  Choices& added = *shapes_.emplace_back(std::make_unique<Choices>());
  added.dataUnits = dataUnits;
  added.parityUnits = parityUnits;
  added.gather(map_, table_, shunned_);
  return added;
}

std::vector<GroupId> GroupPicker::pick(uint8_t dataUnits, uint8_t parityUnits, size_t count,
                                       Random& random) {
  Choices& choices = choicesFor(dataUnits, parityUnits);
  if (choices.groups.empty()) return {};
  if (choices.cumulativeWeights.empty()) choices.fit(map_);
  if (count == 1) return {choices.groups[choices.groupForFirstSegment(random)]};
  return choices.drawEvenly(count, random);
}

bool GroupPicker::hasBetterThan(GroupId group) {
  const Group* found = table_.find(group);
  if (found == nullptr) return false;
  const std::vector<GroupId>& best = choicesFor(found->dataUnits, found->parityUnits).groups;
  return !best.empty() && !std::binary_search(best.begin(), best.end(), group);
}

}  // namespace abacus
