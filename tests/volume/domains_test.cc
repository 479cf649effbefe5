#include "volume/domains.h"

#include <bit>
#include <numeric>

#include "tests/sim/model_cluster.h"
#include "tests/support/catch.h"
#include "volume/inode.h"

// The models try every set of disks. A set has a bit for each disk's number.
namespace abacus::domains_test {
namespace {

using DomainName = std::string (*)(const ServerInfo&);
std::string diskName(const ServerInfo& disk) { return disk.path; }
std::string hostName(const ServerInfo& disk) { return disk.location.host; }
std::string rackName(const ServerInfo& disk) {
  return disk.location.rack.empty() ? disk.location.host : disk.location.rack;
}

// 3 to 7 disks. Some hosts may be in racks while others are not.
VolumeMap smallMap(Random& random) {
  VolumeMap map{.format = kGroupsFormat};
  const size_t hosts = 1 + random.below(7);
  const size_t racks = random.below(4);
  for (size_t left = 3 + random.below(5); left != 0; --left) {
    const size_t host = random.below(hosts);
    sim::addDisk(map, sim::locationOf(host, host == 4 ? 0 : racks));
  }
  return map;
}

uint32_t allDisksOf(const VolumeMap& map) { return (1U << map.servers.size()) - 1; }
uint32_t bitOf(ServerId disk) { return 1U << (static_cast<uint32_t>(disk) - 1); }
size_t sizeOf(uint32_t set) { return std::popcount(set); }

std::vector<bool> flagsOf(const VolumeMap& map, uint32_t set) {
  std::vector<bool> flags(map.servers.size());
  for (size_t disk = 0; disk < flags.size(); ++disk) flags[disk] = (set >> disk & 1U) != 0;
  return flags;
}

// The disks of each domain.
std::vector<uint32_t> setsBy(const VolumeMap& map, DomainName nameOf) {
  std::map<std::string, uint32_t> byName;
  for (const ServerInfo& disk : map.servers) byName[nameOf(disk)] |= bitOf(disk.id);
  std::vector<uint32_t> sets;
  sets.reserve(byName.size());
  for (const auto& [name, set] : byName) sets.push_back(set);
  return sets;
}

size_t mostInOne(const std::vector<uint32_t>& domains, uint32_t set) {
  size_t most = 0;
  for (const uint32_t domain : domains) most = std::max(most, sizeOf(domain & set));
  return most;
}

// A group on random disks. Some members are filling from disks outside it.
Group randomGroup(const VolumeMap& map, Template shape, Random& random) {
  Group group{.dataUnits = shape.dataUnits, .parityUnits = shape.parityUnits};
  const auto anyDisk = [&] { return map.servers[random.below(map.servers.size())].id; };
  while (group.members.size() < size_t{shape.dataUnits} + shape.parityUnits) {
    const ServerId disk = anyDisk();
    if (group.memberOn(disk) == nullptr) group.members.push_back({disk});
  }
  for (Member& member : group.members) {
    const ServerId source = anyDisk();
    member.filling = random.below(4) == 0 && group.memberOn(source) == nullptr;
    if (member.filling) member.source = source;
  }
  return group;
}

// One less than the fewest domains whose loss, beside `down`, leaves a group unreadable.
uint32_t modelTolerance(const GroupTable& table, const std::vector<uint32_t>& domains,
                        uint32_t down) {
  size_t fewest = domains.size();
  for (uint32_t chosen = 0; chosen < 1U << domains.size(); ++chosen) {
    uint32_t lost = down;
    for (size_t i = 0; i < domains.size(); ++i) lost |= (chosen >> i & 1U) != 0 ? domains[i] : 0;
    const auto isLost = [lost](const Member& each) {
      return (lost & (bitOf(each.disk) | (each.filling ? bitOf(each.source) : 0))) != 0;
    };
    for (const auto& [id, group] : table.groups) {
      if (std::count_if(group.members.begin(), group.members.end(), isLost) > group.parityUnits)
        fewest = std::min(fewest, sizeOf(chosen));
    }
  }
  return std::max<size_t>(fewest, 1) - 1;
}

TEST_CASE("the spread rule has the lowest limits that the disks afford, or none past the parity") {
  for (uint64_t seed = 0; seed < 500; ++seed) {
    CAPTURE(seed);
    SeededRandom random(seed);
    const VolumeMap map = smallMap(random);
    const std::vector<uint32_t> hosts = setsBy(map, hostName);
    const std::vector<uint32_t> racks = setsBy(map, rackName);
    const uint32_t usable = allDisksOf(map) & (random.next() | ~(1U << random.below(7)));
    const size_t parity = random.below(4);
    const size_t width = parity + 1 + random.below(3);
    const auto lowestLimit = [&](const std::vector<uint32_t>& domains, size_t perHost) {
      size_t lowest = width;
      for (uint32_t set = usable; set != 0; set = (set - 1) & usable) {
        if (sizeOf(set) == width && mostInOne(hosts, set) <= perHost)
          lowest = std::min(lowest, mostInOne(domains, set));
      }
      return lowest > parity ? width : lowest;
    };
    const SpreadRule rule =
        spreadRuleFor(Domains(map), flagsOf(map, usable), width - parity, parity);
    REQUIRE(rule.width == width);
    REQUIRE(rule.perHost == lowestLimit(hosts, width));
    const std::vector<bool> flags = flagsOf(map, usable);
    const auto capacityWith = [&](size_t perRack) {
      return pack(Domains(map), {width, rule.perHost, perRack}, {flags.begin(), flags.end()})
          .bytesPerPlace;
    };
    size_t perRack = lowestLimit(racks, rule.perHost);
    while (capacityWith(perRack) < 0.95 * capacityWith(parity)) ++perRack;
    REQUIRE(rule.perRack == perRack);
  }
}

TEST_CASE("a new rack tightens the rule only once it is about as large as the others") {
  VolumeMap map;
  for (size_t host = 0; host < 20; ++host) sim::addDisk(map, sim::locationOf(host, 5));
  for (size_t added = 1; added <= 4; ++added) {
    CAPTURE(added);
    sim::addDisk(map, {"new" + std::to_string(added), "new"}, added == 2 ? 0 : sim::kTerabyte);
    CHECK(spreadRuleFor(Domains(map), usableDisks(map), 4, 2).perRack == (added < 4 ? 2 : 1));
  }
}

TEST_CASE("a group is well spread exactly when no host or rack has more of it than the limit") {
  for (uint64_t seed = 0; seed < 100; ++seed) {
    SeededRandom random(seed);
    const VolumeMap map = smallMap(random);
    const Domains domains(map);
    const std::vector<uint32_t> hosts = setsBy(map, hostName);
    const std::vector<uint32_t> racks = setsBy(map, rackName);
    const SpreadRule rule{4, 1 + random.below(3), 1 + random.below(4)};
    size_t widest = 0;
    for (uint32_t set = 1; set <= allDisksOf(map); ++set) {
      CAPTURE(seed, set);
      Group group;
      for (const ServerInfo& disk : map.servers) {
        if ((set & bitOf(disk.id)) != 0) group.members.push_back({disk.id});
      }
      const bool keeps =
          mostInOne(hosts, set) <= rule.perHost && mostInOne(racks, set) <= rule.perRack;
      REQUIRE(isWellSpread(map, domains, rule, group) == keeps);
      if (keeps) widest = std::max(widest, sizeOf(set));
    }
    CAPTURE(seed);
    REQUIRE(mostUnitsOn(domains, rule, flagsOf(map, allDisksOf(map))) == widest);
  }
}

TEST_CASE("a packing fits in the room and keeps the rule, and no packing holds more") {
  constexpr double kSlack = 1e-6;
  for (uint64_t seed = 0; seed < 300; ++seed) {
    CAPTURE(seed);
    SeededRandom random(seed);
    const VolumeMap map = smallMap(random);
    const Domains domains(map);
    const SpreadRule rule{1 + random.below(5), 1 + random.below(3), 1 + random.below(5)};
    std::vector<double> room(domains.disks());
    for (double& bytes : room) bytes = static_cast<double>(random.below(10) << random.below(6));
    const auto sumOver = [](const std::vector<double>& values, uint32_t set) {
      double sum = 0;
      for (size_t i = 0; i < values.size(); ++i) sum += (set >> i & 1U) != 0 ? values[i] : 0;
      return sum;
    };
    // The units of each stripe that a set of disks cannot have must fit on the other disks.
    double most = sumOver(room, ~0U);
    for (uint32_t set = 0; set <= allDisksOf(map); ++set) {
      const size_t inside = mostUnitsOn(domains, rule, flagsOf(map, set));
      if (inside < rule.width)
        most = std::min(most, sumOver(room, ~set) / static_cast<double>(rule.width - inside));
    }

    const Packing packing = pack(domains, rule, room);
    REQUIRE(packing.bytesPerPlace == Approx(most));
    REQUIRE(sumOver(packing.shares, ~0U) == Approx(most > 0 ? rule.width : 0));
    for (size_t disk = 0; disk < room.size(); ++disk) {
      REQUIRE(packing.shares[disk] <= 1 + kSlack);
      REQUIRE(packing.shares[disk] * most <= room[disk] + kSlack);
    }
    for (const uint32_t host : setsBy(map, hostName))
      REQUIRE(sumOver(packing.shares, host) <= rule.perHost + kSlack);
    for (const uint32_t rack : setsBy(map, rackName))
      REQUIRE(sumOver(packing.shares, rack) <= rule.perRack + kSlack);
  }
}

TEST_CASE("the tolerance is the most disks, hosts or racks whose loss leaves all groups readable") {
  for (uint64_t seed = 0; seed < 500; ++seed) {
    CAPTURE(seed);
    SeededRandom random(seed);
    VolumeMap map = smallMap(random);
    GroupTable table;
    GroupBytes held;
    const auto copies = static_cast<uint8_t>(2 + random.below(map.servers.size() - 1));
    for (const Template& shape : {defaultTemplate(map), Template{1, uint8_t(copies - 1)}}) {
      const auto id = static_cast<GroupId>(table.groups.size() + 1);
      table.groups[id] = randomGroup(map, shape, random);
      table.groups[id].id = id;
      held[id] = 1;
    }
    uint32_t down = 0;
    for (ServerInfo& disk : map.servers) {
      const uint64_t fate = random.below(24);
      if (fate == 0) disk.session = {};
      if (fate == 1) disk.staleStripes = 1;
      if (fate <= 1) down |= bitOf(disk.id);
    }
    const auto isInRack = [](const ServerInfo& disk) { return !disk.location.rack.empty(); };
    const bool hasRacks = std::any_of(map.servers.begin(), map.servers.end(), isInRack);

    const Tolerance tolerance = toleranceOf(map, table, held, {});
    REQUIRE(tolerance.disks == modelTolerance(table, setsBy(map, diskName), down));
    REQUIRE(tolerance.hosts == modelTolerance(table, setsBy(map, hostName), down));
    REQUIRE(tolerance.racks == (hasRacks ? modelTolerance(table, setsBy(map, rackName), down) : 0));
  }
}

TEST_CASE("a file in no group may have all its units on the largest host") {
  sim::ModelCluster cluster({4, 2}, 4, 1);
  for (size_t host = 0; host < 6; ++host) cluster.addHost(sim::locationOf(host, 3), 2);
  cluster.settle();
  const auto toleranceWith = [&](std::optional<uint8_t> loose) {
    return toleranceOf(cluster.map, cluster.table, cluster.held, loose);
  };
  CHECK(toleranceWith({}) == Tolerance{2, 2, 1});
  CHECK(toleranceWith(2) == Tolerance{2, 1, 0});
  CHECK(toleranceWith(1) == Tolerance{1, 0, 0});
}

TEST_CASE("the default template follows the hosts, or the disks where there is one host") {
  const auto shapeOn = [](size_t hosts, size_t disksEach) {
    VolumeMap map{.format = kGroupsFormat};
    for (size_t i = 0; i < hosts * disksEach; ++i) sim::addDisk(map, sim::locationOf(i % hosts, 0));
    const Template usual = defaultTemplate(map);
    return std::pair<int, int>(usual.dataUnits, usual.parityUnits);
  };
  CHECK(shapeOn(1, 1) == std::pair(1, 0));
  CHECK(shapeOn(1, 6) == std::pair(4, 2));
  CHECK(shapeOn(2, 6) == std::pair(1, 1));
  CHECK(shapeOn(3, 6) == std::pair(2, 1));
  CHECK(shapeOn(5, 2) == std::pair(2, 1));
  CHECK(shapeOn(6, 1) == std::pair(4, 2));
}

}  // namespace
}  // namespace abacus::domains_test
