// Runs the real planner and picker on 600 disks in 50 hosts and 5 racks, and prints how well they
// place data. Exits 1 if a goal is missed.
//
//   placement [SEED]

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdio>
#include <cstring>

#include "rpc/wire/codec.h"
#include "tests/sim/model_cluster.h"
#include "volume/content.h"
#include "volume/domains.h"

namespace abacus::sim {
namespace {

constexpr size_t kHosts = 50;
constexpr size_t kRacks = 5;
constexpr size_t kDisksPerHost = 12;
// As a server's default.
constexpr uint32_t kGroupsPerDisk = 48;
constexpr uint64_t kUsualDiskBytes = 16 * kTerabyte;
constexpr size_t kFilesPerFill = 5'000'000;

// The goals. Fullness is measured from the emptiest disk to the fullest.
constexpr double kMostFullnessSpread = 0.05;
constexpr double kMostMovedOnGrowth = 1.5;
constexpr double kMostMovedOnLoss = 1.2;
constexpr size_t kLeastRebuilders = 24;
constexpr size_t kMostTableBytes = kMiB;
constexpr double kMostRiskBesideRandom = 0.01;
#ifdef __OPTIMIZE__
constexpr double kMostPlanSeconds = 0.1;
#else
constexpr double kMostPlanSeconds = 10;
#endif

double waysToChoose(size_t count, size_t among) {
  double ways = 1;
  for (size_t i = 0; i < count; ++i) {
    ways = ways * static_cast<double>(among - i) / static_cast<double>(i + 1);
  }
  return ways;
}

// Adds each set of `count` of the ascending disks, as 16 bits for each, so at most 4 of them.
void addSubsets(const std::vector<uint64_t>& disks, size_t from, size_t count, uint64_t chosen,
                std::vector<uint64_t>& sets) {
  if (count == 0) return sets.push_back(chosen);
  for (size_t i = from; i < disks.size(); ++i) {
    addSubsets(disks, i + 1, count - 1, chosen << 16 | disks[i], sets);
  }
}

// The exact chance that one more failure than the parity, all at once, loses data.
double riskWithGroups(const ModelCluster& cluster) {
  const size_t failures = cluster.shape.second + 1;
  std::vector<uint64_t> fatal;
  for (const auto& [id, bytes] : cluster.held) {
    std::vector<uint64_t> disks;
    for (const Member& member : cluster.table.find(id)->members) {
      disks.push_back(static_cast<uint64_t>(member.disk));
    }
    std::sort(disks.begin(), disks.end());
    addSubsets(disks, 0, failures, 0, fatal);
  }
  std::sort(fatal.begin(), fatal.end());
  return static_cast<double>(std::unique(fatal.begin(), fatal.end()) - fatal.begin()) /
         waysToChoose(failures, cluster.map.servers.size());
}

// The same if each stripe chose its own disks at random under the spread rule. Sampling gives the
// part of all sets of disks that the rule lets share a stripe, and the stripes fall evenly on
// those.
double riskAtRandom(const ModelCluster& cluster) {
  constexpr int kSamples = 100'000;
  const auto [dataUnits, parityUnits] = cluster.shape;
  const size_t failures = parityUnits + 1;
  const Domains domains(cluster.map);
  const SpreadRule rule = spreadRuleFor(domains, usableDisks(cluster.map), dataUnits, parityUnits);
  SeededRandom random(1);
  double allowed = 0;
  for (int sample = 0; sample < kSamples; ++sample) {
    Group failed;
    while (failed.members.size() < failures) {
      const ServerId disk = cluster.map.servers[random.below(domains.disks())].id;
      if (failed.memberOn(disk) == nullptr) failed.members.push_back({disk});
    }
    allowed += isWellSpread(cluster.map, domains, rule, failed) ? 1.0 / kSamples : 0;
  }
  const double stripes = static_cast<double>(cluster.usedBytes()) /
                         static_cast<double>(rule.width * kDefaultUnitBytes);
  const double stripesPerSet = stripes * waysToChoose(failures, rule.width) /
                               (allowed * waysToChoose(failures, domains.disks()));
  return allowed * -std::expm1(-stripesPerSet);
}

// One cluster's life: it is filled, gains and loses disks and hosts, and is filled further.
class PlacementTrial {
 public:
  PlacementTrial(upkeep::StripeShape shape, bool equalDisks, uint64_t seed)
      : cluster_(shape, kGroupsPerDisk, seed) {
    std::printf("\n%d+%d on disks of %s TB\n", shape.first, shape.second,
                equalDisks ? "16" : "8, 16 and 24");
    for (size_t host = 0; host < kHosts; ++host) {
      const uint64_t bytes = equalDisks ? kUsualDiskBytes : kUsualDiskBytes / 2 * (1 + host % 3);
      hosts_.push_back(cluster_.addHost(locationOf(host, kRacks), kDisksPerHost, bytes));
    }
  }

  // Whether all goals were met.
  bool run() {
    const Settling first = settle();
    cluster_.fillTo(0.7, kFilesPerFill);
    showTable(first);
    showRisk();
    std::printf("  %-12s %15s %9s %7s %7s %7s %8s %7s %8s\n", "", "fullness", "moved", "/ideal",
                "readers", "writers", "busiest", "rounds", "plan");
    show("fill to 70%", settle(), 0, 0);
    grow("add a disk", {locationOf(1, kRacks)}, 1);
    shrink("lose a disk", {hosts_[7].front()});
    grow("add a host", {locationOf(kHosts, kRacks)}, kDisksPerHost);
    shrink("lose a host", hosts_[13]);
    std::vector<Location> many(10);
    for (size_t i = 0; i < many.size(); ++i) many[i] = locationOf(kHosts + 1 + i, kRacks);
    grow("add 10 hosts", many, kDisksPerHost);
    grow("begin a rack", {{"first", "new"}}, kDisksPerHost);
    cluster_.fillTo(0.9, kFilesPerFill);
    show("fill to 90%", settle(), 0, 0);
    return met_;
  }

 private:
  void expect(bool holds, const char* goal) {
    if (!holds) std::printf("  MISSED: %s\n", goal);
    met_ = met_ && holds;
  }

  Settling settle() {
    Settling settling = cluster_.settle();
    expect(settling.converged, "planning comes to an end");
    expect(settling.longestPlanSeconds <= kMostPlanSeconds, "no plan holds up the manager");
    expect(cluster_.badlySpreadGroups() == 0, "every group keeps the spread rule");
    const auto [dataUnits, parityUnits] = cluster_.shape;
    const SpreadRule rule =
        spreadRuleFor(Domains(cluster_.map), usableDisks(cluster_.map), dataUnits, parityUnits);
    expect(rule.perHost == 1 && rule.perRack <= parityUnits, "the rule lets any rack be lost");
    return settling;
  }

  void showTable(const Settling& first) {
    size_t bytes = 0;
    for (const auto& [id, group] : cluster_.table.groups) bytes += encode(group).size();
    std::printf("  table: %zu groups, %zu bytes, made by %zu plans of up to %.0f ms\n",
                cluster_.table.groups.size(), bytes, first.rounds, first.longestPlanSeconds * 1e3);
    expect(bytes <= kMostTableBytes, "the table is small");

    const Shunned none;
    const double began = cpuSeconds();
    GroupPicker(cluster_.map, cluster_.table, none)
        .pick(cluster_.shape.first, cluster_.shape.second, 1, cluster_.random);
    const double picked = cpuSeconds();
    toleranceOf(cluster_.map, cluster_.table, cluster_.held, {});
    std::printf("  a client's first pick takes %.1f ms, and working out the tolerance %.1f ms\n",
                (picked - began) * 1e3, (cpuSeconds() - picked) * 1e3);
  }

  void showRisk() {
    const double grouped = riskWithGroups(cluster_);
    const double random = riskAtRandom(cluster_);
    const int failures = cluster_.shape.second + 1;
    if (failures > 3) std::printf("  3 failures at once lose no data, with either placement\n");
    std::printf("  %d failures at once lose data: %.3f%%, and %.1f%% with random placement\n",
                failures, grouped * 100, random * 100);
    expect(grouped <= random * kMostRiskBesideRandom, "loss is far less likely than at random");
  }

  // With no ideal, nothing should have moved.
  void show(const char* step, const Settling& settling, double idealBytes, double mostOverIdeal) {
    const auto [least, most] = cluster_.fullnessRange();
    const auto moved = static_cast<double>(settling.movedBytes);
    uint64_t busiest = 0;
    for (const auto& [disk, bytes] : settling.fetched) busiest = std::max(busiest, bytes);
    std::printf("  %-12s %5.1f%% to %4.1f%% %6.1f TB %7.2f %7zu %7zu %5.2f TB %7zu %5.1f ms\n",
                step, least * 100, most * 100, moved / kTerabyte,
                idealBytes > 0 ? moved / idealBytes : 0, settling.partners.size(),
                settling.fetched.size(), static_cast<double>(busiest) / kTerabyte, settling.rounds,
                settling.longestPlanSeconds * 1e3);
    expect(most - least <= kMostFullnessSpread, "all disks are within 5% of each other");
    expect(moved <= idealBytes * mostOverIdeal, "little more moves than has to");
  }

  void grow(const char* step, const std::vector<Location>& hosts, size_t disksEach) {
    for (const Location& host : hosts) cluster_.addHost(host, disksEach, kUsualDiskBytes);
    const auto addedBytes = static_cast<double>(hosts.size() * disksEach * kUsualDiskBytes);
    const double share = cluster_.fullness() * addedBytes;
    show(step, settle(), share, kMostMovedOnGrowth);
  }

  void shrink(const char* step, const std::vector<ServerId>& disks) {
    double lostBytes = 0;
    for (const ServerId disk : disks) {
      lostBytes += static_cast<double>(diskOf(cluster_.map, disk).usedBytes);
      cluster_.lose(disk);
    }
    const Settling settling = settle();
    show(step, settling, lostBytes, kMostMovedOnLoss);
    const auto isEmpty = [&](ServerId disk) { return diskOf(cluster_.map, disk).usedBytes == 0; };
    expect(std::all_of(disks.begin(), disks.end(), isEmpty), "all that was lost is rebuilt");
    expect(settling.fetched.size() >= kLeastRebuilders, "many disks share a rebuild");
  }

  ModelCluster cluster_;
  std::vector<std::vector<ServerId>> hosts_;
  bool met_ = true;
};

bool parseSeed(const char* text, uint64_t& seed) {
  const char* end = text + std::strlen(text);
  const std::from_chars_result parsed = std::from_chars(text, end, seed);
  return parsed.ec == std::errc() && parsed.ptr == end;
}

}  // namespace
}  // namespace abacus::sim

int main(int argc, char** argv) {
  using abacus::upkeep::StripeShape;
  uint64_t seed = 1;
  if (argc > 2 || (argc == 2 && !abacus::sim::parseSeed(argv[1], seed))) {
    std::fputs("usage: placement [SEED]\n", stderr);
    return 2;
  }
  bool met = true;
  for (const StripeShape& shape : {StripeShape{4, 2}, StripeShape{8, 3}}) {
    for (const bool equalDisks : {true, false}) {
      met = abacus::sim::PlacementTrial(shape, equalDisks, seed).run() && met;
    }
  }
  std::puts(met ? "\nAll goals are met." : "\nSome goals are missed.");
  return met ? 0 : 1;
}
