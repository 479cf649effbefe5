#include "fs/manager/upkeep/group_draft.h"

#include <algorithm>
#include <tuple>

namespace abacus::upkeep {
namespace {

// The part of a disk that moves leave free, so that it does not become nearly full.
constexpr double kKeptFree = 0.01;
// A group is tiny if it holds no more than this part of the average for its shape.
constexpr double kTinyPart = 1.0 / 16;

}  // namespace

GroupDraft::GroupDraft(const ClusterState& state, Random& chance)
    : cluster(state), random(chance), domains(state.map) {
  addDisks();
  for (const StripeShape& units : cluster.wanted) {
    if (units.first != 0) shapeOf(units).wanted = true;
  }
  groups.reserve(cluster.table.groups.size());
  for (const auto& [id, group] : cluster.table.groups) addGroup(group);
  for (DraftGroup& group : groups) {
    const DraftShape& shape = *group.shape;
    group.tiny = group.bytes * static_cast<double>(shape.groups) <= shape.bytes * kTinyPart;
  }
  for (size_t i = 0; i < disks.size(); ++i) {
    disks[i].looseBytes = std::max(disks[i].looseBytes, 0.0);
    for (const auto& [units, shape] : shapes) {
      disks[i].fairBytes += shape.bytes * (shape.fits ? shape.division.ofDisk[i] : 1);
    }
  }
}

void GroupDraft::addDisks() {
  // A disk that has yet to report its size is taken to be like the others.
  double knownBytes = 0;
  double known = 0;
  for (const ServerInfo& info : cluster.map.servers) {
    if (info.lost || info.space.totalBytes == 0) continue;
    knownBytes += static_cast<double>(info.space.totalBytes);
    ++known;
  }
  disks.reserve(cluster.map.servers.size());
  for (const ServerInfo& info : cluster.map.servers) {
    DraftDisk& disk = disks.emplace_back();
    disk.gone = info.lost || cluster.overdue.contains(info.id);
    disk.up = info.up() && !disk.gone;
    disk.draining = info.draining;
    disk.open = disk.up && !disk.draining && !info.nearlyFull() && !info.outOfSpace;
    const auto freeBytes = static_cast<double>(info.space.freeBytes);
    disk.weight = static_cast<double>(info.space.totalBytes);
    disk.roomBytes = freeBytes - disk.weight * kKeptFree;
    if (info.space.totalBytes == 0) disk.weight = known != 0 ? knownBytes / known : 1;
    disk.looseBytes = static_cast<double>(info.usedBytes);
    disk.capacityBytes = std::clamp(disk.looseBytes + freeBytes, 1.0, disk.weight);
  }
}

DraftShape& GroupDraft::shapeOf(StripeShape units) {
  const auto [found, isNew] = shapes.try_emplace(units);
  DraftShape& shape = found->second;
  if (!isNew) return shape;
  std::vector<bool> usable;
  usable.reserve(disks.size());
  for (const DraftDisk& disk : disks) usable.push_back(disk.usable());
  shape.units = units;
  shape.division = divide(units, usable);
  shape.fits = static_cast<size_t>(std::count(usable.begin(), usable.end(), true)) >= shape.width();
  shape.places.resize(disks.size());
  return shape;
}

void GroupDraft::addGroup(const Group& group) {
  DraftGroup draft{.group = &group, .settled = group.leaving == ServerId{}};
  const auto held = cluster.held.find(group.id);
  if (held != cluster.held.end()) draft.bytes = std::max(static_cast<double>(held->second), 1.0);
  draft.disks.reserve(group.members.size());
  size_t surviving = 0;
  for (const Member& member : group.members) {
    const std::optional<size_t> number = numberOf(cluster.map, member.disk);
    if (!number) return;
    draft.disks.push_back(*number);
    DraftDisk& disk = disks[*number];
    disk.looseBytes -= draft.bytes;
    const bool sound = disk.up && !member.filling;
    draft.sound += sound ? 1 : 0;
    draft.settled = draft.settled && sound && !disk.draining;
    bool survives = !disk.gone;
    if (member.filling) {
      // There is no telling how much has arrived, so all of it is allowed for.
      disk.incomingBytes += draft.bytes;
      disk.roomBytes -= draft.bytes;
      const std::optional<size_t> source = numberOf(cluster.map, member.source);
      if (source) disks[*source].looseBytes -= draft.bytes;
      survives = survives && source && !disks[*source].gone;
    }
    surviving += survives ? 1 : 0;
  }
  // Disks that are merely down still count, or every outage would leave new groups behind.
  DraftShape& shape = shapeOf({group.dataUnits, group.parityUnits});
  draft.shape = &shape;
  if (surviving >= group.dataUnits) enrol(std::move(draft));
}

void GroupDraft::enrol(DraftGroup group) {
  ++group.shape->groups;
  group.shape->bytes += group.bytes;
  for (const size_t disk : group.disks) {
    ++group.shape->places[disk];
    disks[disk].bytes += group.bytes;
    disks[disk].groups.push_back(groups.size());
  }
  groups.push_back(std::move(group));
}

Division GroupDraft::divide(StripeShape units, const std::vector<bool>& among) const {
  std::vector<double> weights(disks.size());
  for (size_t disk = 0; disk < disks.size(); ++disk) {
    if (among[disk]) weights[disk] = disks[disk].weight;
  }
  const SpreadRule rule = spreadRuleFor(domains, among, units.first, units.second);
  Division division{rule, pack(domains, rule, weights).shares, std::vector<double>(domains.hosts()),
                    std::vector<double>(domains.racks())};
  for (size_t disk = 0; disk < disks.size(); ++disk) {
    division.ofHost[domains.hostOf(disk)] += division.ofDisk[disk];
    division.ofRack[domains.rackOf(disk)] += division.ofDisk[disk];
  }
  return division;
}

Spread GroupDraft::spreadWith(const Division& division, const std::vector<size_t>& members,
                              size_t place, size_t disk) const {
  const size_t host = domains.hostOf(disk);
  const size_t rack = domains.rackOfHost(host);
  size_t onHost = 0;
  size_t inRack = 0;
  for (size_t i = 0; i < members.size(); ++i) {
    // A member that is on its way out does not keep others away.
    if (i == place || domains.rackOf(members[i]) != rack || !disks[members[i]].usable()) continue;
    ++inRack;
    onHost += domains.hostOf(members[i]) == host ? 1 : 0;
  }
  if (onHost >= division.rule.perHost) return Spread::kBreaksHostRule;
  if (inRack >= division.rule.perRack) return Spread::kBreaksRackRule;
  const auto isBelow = [](size_t others, double share) {
    constexpr double kRounding = 1e-6;
    return others == 0 || static_cast<double>(others) + kRounding < share;
  };
  const bool even =
      isBelow(onHost, division.ofHost[host]) && isBelow(inRack, division.ofRack[rack]);
  return even ? Spread::kEven : Spread::kWithinRule;
}

bool GroupDraft::canTake(const DraftGroup& group, size_t disk) const {
  if (!disks[disk].open || (group.bytes > 0 && group.bytes > disks[disk].roomBytes)) return false;
  if (group.has(disk)) return false;
  if (group.settled) return true;
  const ServerId id = cluster.map.servers[disk].id;
  return group.group->memberOn(id) == nullptr && !group.group->hasSource(id);
}

void GroupDraft::countPartners(size_t disk, std::vector<double>& counts,
                               const DraftShape* shape) const {
  for (const size_t group : disks[disk].groups) {
    if (shape != nullptr && groups[group].shape != shape) continue;
    for (const size_t partner : groups[group].disks) counts[partner] += partner != disk ? 1 : 0;
  }
}

std::optional<size_t> GroupDraft::successor(const DraftGroup& group, size_t place, Spread worst,
                                            MoveReason reason) {
  const DraftShape& shape = *group.shape;
  const bool hurried = reason != MoveReason::kRebalancing && !group.tiny;
  std::optional<size_t> best;
  std::tuple<Spread, double, double> leastCost;
  const size_t first = random.below(disks.size());
  for (size_t i = 0; i < disks.size(); ++i) {
    const size_t number = first + i < disks.size() ? first + i : first + i - disks.size();
    const DraftDisk& disk = disks[number];
    if (!disk.open) continue;
    // A rebuild ends when its busiest disk does, so what each has to fetch comes before fullness.
    const double share = shape.fits ? shape.division.ofDisk[number] : 1;
    std::tuple cost{
        Spread::kEven, hurried ? disk.incomingBytes / share : 0,
        group.tiny ? -shape.lack(number) : (disk.bytes + group.bytes / 2) / disk.fairBytes};
    if ((best && cost >= leastCost) || !canTake(group, number)) continue;
    std::get<Spread>(cost) = spreadWith(shape.division, group.disks, place, number);
    if (std::get<Spread>(cost) > worst) continue;
    // Data goes wherever the rule lets it, so that as many disks as possible share the work.
    if (!group.tiny && std::get<Spread>(cost) == Spread::kWithinRule) {
      std::get<Spread>(cost) = Spread::kEven;
    }
    if (best && cost >= leastCost) continue;
    best = number;
    leastCost = cost;
  }
  return best;
}

void GroupDraft::swap(size_t group, size_t place, size_t to, MoveReason reason) {
  DraftGroup& draft = groups[group];
  const size_t from = std::exchange(draft.disks[place], to);
  draft.settled = false;
  --draft.shape->places[from];
  ++draft.shape->places[to];
  std::erase(disks[from].groups, group);
  disks[to].groups.push_back(group);
  disks[from].bytes -= draft.bytes;
  disks[to].bytes += draft.bytes;
  disks[to].incomingBytes += draft.bytes;
  disks[to].roomBytes -= draft.bytes;
  plan.swaps.push_back({draft.group->id, place, cluster.map.servers[to].id, reason,
                        static_cast<uint64_t>(draft.bytes)});
}

void GroupDraft::create(DraftShape& shape, std::vector<size_t> members) {
  Group& group = plan.created.emplace_back();
  std::tie(group.dataUnits, group.parityUnits) = shape.units;
  group.members.reserve(members.size());
  for (const size_t disk : members) group.members.push_back({cluster.map.servers[disk].id});
  enrol({.shape = &shape, .disks = std::move(members), .tiny = true});
}

}  // namespace abacus::upkeep
