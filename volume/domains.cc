#include "volume/domains.h"

#include <algorithm>
#include <array>
#include <numeric>

#include "volume/inode.h"

namespace abacus {
namespace {

// The room that stripes can use in a domain. With `depth` bytes in each of their places it is
// `bytes + units * depth`: a domain with room to spare is held back by its limit of units.
struct Reach {
  double bytes = 0;
  double units = 0;

  double at(double depth) const { return bytes + units * depth; }
  Reach limitedTo(size_t limit, double depth) const {
    const Reach most{0, static_cast<double>(limit)};
    return at(depth) > most.at(depth) ? most : *this;
  }
  void add(const Reach& part) {
    bytes += part.bytes;
    units += part.units;
  }
};

// Hosts and racks are given before their own limits are applied.
struct Reaches {
  std::vector<Reach> hosts;
  std::vector<Reach> racks;
  Reach whole;
};

Reaches reachesAt(const Domains& domains, const SpreadRule& rule,
                  const std::vector<double>& roomBytes, double depth) {
  Reaches all{std::vector<Reach>(domains.hosts()), std::vector<Reach>(domains.racks()), {}};
  for (size_t disk = 0; disk < domains.disks(); ++disk) {
    all.hosts[domains.hostOf(disk)].add(Reach{roomBytes[disk], 0}.limitedTo(1, depth));
  }
  for (size_t host = 0; host < domains.hosts(); ++host) {
    all.racks[domains.rackOfHost(host)].add(all.hosts[host].limitedTo(rule.perHost, depth));
  }
  for (const Reach& rack : all.racks) all.whole.add(rack.limitedTo(rule.perRack, depth));
  return all;
}

// The sizes of the usable disks. One that has yet to report is taken to be like the largest.
std::vector<double> usableBytes(const Domains& domains, const std::vector<bool>& usable) {
  uint64_t largest = 1;
  for (size_t disk = 0; disk < domains.disks(); ++disk) {
    if (usable[disk]) largest = std::max(largest, domains.bytesOf(disk));
  }
  std::vector<double> sizes(domains.disks());
  for (size_t disk = 0; disk < domains.disks(); ++disk) {
    const uint64_t bytes = domains.bytesOf(disk);
    if (usable[disk]) sizes[disk] = static_cast<double>(bytes != 0 ? bytes : largest);
  }
  return sizes;
}

}  // namespace

std::string_view hostNameOf(const ServerInfo& disk) {
  if (!disk.location.host.empty()) return disk.location.host;
  return std::string_view(disk.address).substr(0, disk.address.rfind(':'));
}

bool onSameHost(const ServerInfo& one, const ServerInfo& other) {
  return hostNameOf(one) == hostNameOf(other) && one.location.rack == other.location.rack;
}

std::string_view wordForDisks(const VolumeMap& map) {
  const auto isExtra = [](const ServerInfo& disk) { return disk.extra && !disk.lost; };
  const bool several = std::any_of(map.servers.begin(), map.servers.end(), isExtra);
  return map.hasGroups() && several ? "disks" : "servers";
}

Domains::Domains(const VolumeMap& map) {
  std::map<std::pair<std::string_view, std::string_view>, size_t> hostNumbers;
  std::map<std::string_view, size_t> rackNumbers;
  hostOfDisk_.reserve(map.servers.size());
  bytesOfDisk_.reserve(map.servers.size());
  for (const ServerInfo& disk : map.servers) {
    const std::string_view rack = disk.location.rack;
    const auto [host, isNew] = hostNumbers.try_emplace({hostNameOf(disk), rack}, hosts());
    hostOfDisk_.push_back(host->second);
    bytesOfDisk_.push_back(disk.space.totalBytes);
    if (!isNew) continue;
    rackOfHost_.push_back(rack.empty() ? racks_
                                       : rackNumbers.try_emplace(rack, racks_).first->second);
    racks_ = std::max(racks_, rackOfHost_.back() + 1);
  }
}

std::vector<bool> usableDisks(const VolumeMap& map) {
  std::vector<bool> usable;
  usable.reserve(map.servers.size());
  for (const ServerInfo& disk : map.servers) usable.push_back(!disk.lost && !disk.draining);
  return usable;
}

// It runs for each file created, so it allocates nothing and stops at the last threshold.
Template defaultTemplate(const VolumeMap& map) {
  std::array<const ServerInfo*, 6> hosts{};
  size_t count = 0;
  for (size_t i = 0; map.hasGroups() && i < map.servers.size() && count < hosts.size(); ++i) {
    const ServerInfo& disk = map.servers[i];
    size_t other = count;
    if (disk.lost || disk.draining) continue;
    while (other != 0 && !onSameHost(disk, *hosts[other - 1])) --other;
    if (other == 0) hosts[count++] = &disk;
  }
  if (count <= 1) count = usableServers(map);
  if (count >= 6) return {4, 2};
  if (count >= 3) return {2, 1};
  return count == 2 ? Template{1, 1} : Template{1, 0};
}

size_t mostUnitsOn(const Domains& domains, const SpreadRule& rule,
                   const std::vector<bool>& chosen) {
  std::vector<size_t> onHost(domains.hosts());
  std::vector<size_t> inRack(domains.racks());
  size_t units = 0;
  for (size_t disk = 0; disk < domains.disks(); ++disk) {
    if (!chosen[disk] || ++onHost[domains.hostOf(disk)] > rule.perHost) continue;
    if (++inRack[domains.rackOf(disk)] <= rule.perRack) ++units;
  }
  return units;
}

SpreadRule spreadRuleFor(const Domains& domains, const std::vector<bool>& usable, size_t dataUnits,
                         size_t parityUnits) {
  const size_t width = dataUnits + parityUnits;
  SpreadRule rule{width, width, width};
  for (size_t* limit : {&rule.perHost, &rule.perRack}) {
    *limit = 1;
    while (*limit <= parityUnits && mostUnitsOn(domains, rule, usable) < width) ++*limit;
    if (*limit > parityUnits) *limit = width;
  }
  if (rule.perRack >= parityUnits) return rule;

  constexpr double kLeastCapacityKept = 0.95;
  const std::vector<double> sizes = usableBytes(domains, usable);
  const double enough =
      kLeastCapacityKept * pack(domains, {width, rule.perHost, parityUnits}, sizes).bytesPerPlace;
  while (pack(domains, rule, sizes).bytesPerPlace < enough) ++rule.perRack;
  return rule;
}

bool isWellSpread(const VolumeMap& map, const Domains& domains, const SpreadRule& rule,
                  const Group& group) {
  std::array<size_t, kMaxStripeWidth> hosts{};
  size_t count = 0;
  for (const Member& member : group.members) {
    const std::optional<size_t> disk = numberOf(map, member.disk);
    if (!disk || count == hosts.size()) continue;
    hosts[count++] = domains.hostOf(*disk);
    size_t onHost = 0;
    size_t inRack = 0;
    for (size_t i = 0; i < count; ++i) {
      onHost += hosts[i] == domains.hostOf(*disk) ? 1 : 0;
      inRack += domains.rackOfHost(hosts[i]) == domains.rackOf(*disk) ? 1 : 0;
    }
    if (onHost > rule.perHost || inRack > rule.perRack) return false;
  }
  return true;
}

// The room in reach is concave in the depth and made of straight pieces, so Newton's method, coming
// from above, lands on the greatest depth at which it still covers the whole width.
Packing pack(const Domains& domains, const SpreadRule& rule, const std::vector<double>& roomBytes) {
  constexpr double kRounding = 1e-12;
  const auto width = static_cast<double>(rule.width);
  double depth = std::accumulate(roomBytes.begin(), roomBytes.end(), 0.0) / width;
  Reaches all = reachesAt(domains, rule, roomBytes, depth);
  while (all.whole.at(depth) < width * depth * (1 - kRounding)) {
    depth = all.whole.bytes / (width - all.whole.units);
    all = reachesAt(domains, rule, roomBytes, depth);
  }
  Packing packing{depth, std::vector<double>(domains.disks())};
  const auto keptOf = [depth](const Reach& reach, size_t limit) {
    return reach.limitedTo(limit, depth).at(depth) / reach.at(depth);
  };
  for (size_t disk = 0; depth > 0 && disk < domains.disks(); ++disk) {
    if (roomBytes[disk] <= 0) continue;
    packing.shares[disk] = std::min(roomBytes[disk] / depth, 1.0) *
                           keptOf(all.hosts[domains.hostOf(disk)], rule.perHost) *
                           keptOf(all.racks[domains.rackOf(disk)], rule.perRack);
  }
  return packing;
}

}  // namespace abacus
