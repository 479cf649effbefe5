#include "tests/sim/model_cluster.h"

#include <algorithm>
#include <ctime>

#include "volume/domains.h"

namespace abacus::sim {
namespace {

bool isStaying(const ServerInfo& disk) { return !disk.lost && !disk.draining; }

}  // namespace

ServerId addDisk(VolumeMap& map, const Location& location, uint64_t bytes) {
  const auto number = static_cast<uint32_t>(map.servers.size() + 1);
  ServerInfo disk{.id = ServerId{number},
                  .address = location.host + ":7000",
                  .session = SessionId{number},
                  .space = {bytes, bytes},
                  .location = location,
                  .path = "/disk" + std::to_string(number)};
  disk.extra = std::any_of(map.servers.begin(), map.servers.end(),
                           [&](const ServerInfo& each) { return each.address == disk.address; });
  map.servers.push_back(std::move(disk));
  ++map.version;
  return ServerId{number};
}

ServerInfo& diskOf(VolumeMap& map, ServerId disk) {
  return map.servers.at(static_cast<size_t>(disk) - 1);
}

Location locationOf(size_t host, size_t racks) {
  return {"host" + std::to_string(host), racks != 0 ? "rack" + std::to_string(host % racks) : ""};
}

double cpuSeconds() { return static_cast<double>(std::clock()) / CLOCKS_PER_SEC; }

ModelCluster::ModelCluster(upkeep::StripeShape units, uint32_t groupsPerDisk, uint64_t seed)
    : shape(units), random(seed), groupsPerDisk_(groupsPerDisk) {}

std::vector<ServerId> ModelCluster::addHost(const Location& location, size_t disks,
                                            uint64_t bytes) {
  std::vector<ServerId> added(disks);
  for (ServerId& disk : added) disk = addDisk(map, location, bytes);
  return added;
}

void ModelCluster::lose(ServerId disk) {
  diskOf(map, disk).lost = true;
  diskOf(map, disk).session = {};
  ++map.version;
}

upkeep::ClusterState ModelCluster::state() const {
  return {map, table, held, {}, {shapeIsWanted ? shape : upkeep::StripeShape()}, groupsPerDisk_};
}

Settling ModelCluster::settle() {
  constexpr size_t kMostRounds = 200;
  Settling settling;
  for (; settling.rounds < kMostRounds; ++settling.rounds) {
    const double began = cpuSeconds();
    upkeep::GroupPlan work = plan();
    settling.longestPlanSeconds = std::max(settling.longestPlanSeconds, cpuSeconds() - began);
    settling.converged = work.created.empty() && work.swaps.empty();
    if (settling.converged) break;
    carryOut(std::move(work), settling);
  }
  return settling;
}

// The limits are those of upkeep::Regrouper. Each round's new members fill before the next.
void ModelCluster::carryOut(upkeep::GroupPlan work, Settling& settling) {
  constexpr size_t kMostSwaps = 512;
  constexpr size_t kMostMovesOfDisk = 4;
  ++table.version;
  for (Group& group : work.created) {
    group.id = static_cast<GroupId>(table.groups.size() + 1);
    group.version = 1;
    group.changedAt = table.version;
    require(isSound(group), "the planner made an unsound group");
    table.groups[group.id] = group;
  }
  std::map<ServerId, size_t> moves;
  std::set<GroupId> changed;
  for (const upkeep::Swap& swap : work.swaps) {
    Group& group = table.groups.at(swap.group);
    const ServerId from = group.members.at(swap.place).disk;
    const bool limited = swap.bytes != 0 && swap.reason != MoveReason::kRebuilding;
    if (limited && std::max(moves[from], moves[swap.to]) >= kMostMovesOfDisk) continue;
    if (changed.size() == kMostSwaps || !changed.insert(swap.group).second) continue;
    moves[from] += limited ? 1 : 0;
    moves[swap.to] += limited ? 1 : 0;
    if (const auto bytes = held.find(swap.group); bytes != held.end()) {
      settling.movedBytes += bytes->second;
      settling.fetched[swap.to] += bytes->second;
      for (const Member& member : group.members) {
        if (diskOf(map, member.disk).up()) settling.partners.insert(member.disk);
      }
    }
    group.members[swap.place] = {swap.to, ++group.version};
    group.changedAt = table.version;
    require(isSound(group), "the planner gave a disk two places in a group");
  }
  report();
}

void ModelCluster::fillTo(double fullness, size_t files) {
  constexpr size_t kReports = 100;
  const double bytes =
      fullness * static_cast<double>(totalBytes()) - static_cast<double>(usedBytes());
  const auto bytesPerPlace =
      static_cast<uint64_t>(bytes / static_cast<double>(files * (shape.first + shape.second)));
  const Shunned none;
  GroupPicker picker(map, table, none);
  for (size_t file = 1; file <= files; ++file) {
    held[picker.pick(shape.first, shape.second, 1, random).at(0)] += bytesPerPlace;
    if (file * kReports / files != (file - 1) * kReports / files) report();
  }
}

void ModelCluster::report() {
  for (ServerInfo& disk : map.servers) disk.usedBytes = 0;
  for (const auto& [id, bytes] : held) {
    for (const Member& member : table.groups.at(id).members) {
      diskOf(map, member.disk).usedBytes += bytes;
    }
  }
  for (ServerInfo& disk : map.servers) {
    disk.space.freeBytes = disk.space.totalBytes - std::min(disk.usedBytes, disk.space.totalBytes);
  }
  ++map.version;
}

uint64_t ModelCluster::usedBytes() const {
  uint64_t bytes = 0;
  for (const ServerInfo& disk : map.servers) bytes += isStaying(disk) ? disk.usedBytes : 0;
  return bytes;
}

uint64_t ModelCluster::totalBytes() const {
  uint64_t bytes = 0;
  for (const ServerInfo& disk : map.servers) bytes += isStaying(disk) ? disk.space.totalBytes : 0;
  return bytes;
}

double ModelCluster::fullness() const {
  return static_cast<double>(usedBytes()) / static_cast<double>(totalBytes());
}

std::pair<double, double> ModelCluster::fullnessRange() const {
  std::pair range{1.0, 0.0};
  for (const ServerInfo& disk : map.servers) {
    if (!isStaying(disk)) continue;
    const double part =
        static_cast<double>(disk.usedBytes) / static_cast<double>(disk.space.totalBytes);
    range = {std::min(range.first, part), std::max(range.second, part)};
  }
  return range;
}

size_t ModelCluster::badlySpreadGroups() const {
  const Domains domains(map);
  const SpreadRule rule = spreadRuleFor(domains, usableDisks(map), shape.first, shape.second);
  return std::count_if(table.groups.begin(), table.groups.end(), [&](const auto& each) {
    return !isWellSpread(map, domains, rule, each.second);
  });
}

}  // namespace abacus::sim
