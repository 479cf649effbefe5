#include "tests/sim/faults.h"

#include <algorithm>
#include <array>

namespace abacus::sim {

enum class Faults::Kind : uint8_t {
  kKill,
  kPowerCut,
  kBlackout,
  kPartition,
  kIsolation,
  kSlowLink,
  kSlowDisk,
  kFullDisk,
  kFrozenDisk,
  kNoHoles,
  kClockJump,
  kDamage,
};

namespace {

constexpr std::array kFaultNames{
    "kills",        "power cuts",          "blackouts",   "partitions",
    "isolations",   "slow links",          "slow disks",  "full disks",
    "frozen disks", "disks without holes", "clock jumps", "flipped bits"};

}  // namespace

Faults::Faults(World& world, Targets targets, Counts& counts)
    : world_(world), targets_(std::move(targets)), counts_(counts), everyone_(targets_.servers) {
  everyone_.insert(everyone_.end(), targets_.clients.begin(), targets_.clients.end());
  while (kinds_.empty()) {
    for (size_t kind = 0; kind < kFaultNames.size(); ++kind) {
      if (world_.random.below(3) != 0) kinds_.push_back(static_cast<Kind>(kind));
    }
  }
}

bool Faults::fillsDisks() const {
  return std::find(kinds_.begin(), kinds_.end(), Kind::kFullDisk) != kinds_.end();
}

const std::string& Faults::pick(const std::vector<std::string>& names) {
  return names[world_.random.below(names.size())];
}

void Faults::cutPower(const std::string& name) {
  world_.machine(name).network.unplug();
  targets_.kill(name);
  world_.machine(name).disk.crash();
}

void Faults::strike() {
  const uint64_t choice = world_.random.below(10);
  if (choice == 0) return heal();
  if (choice == 1) {
    world_.trace("partitions heal");
    return world_.fabric.heal();
  }
  if (choice <= 3) {
    world_.trace("some processes start");
    for (const std::string& name : everyone_) {
      if (world_.random.below(3) != 0) targets_.start(name);
    }
    return;
  }
  const Kind kind = kinds_[world_.random.below(kinds_.size())];
  if (kind == Kind::kDamage && !mayDamage) return;
  ++counts_[kFaultNames.at(static_cast<size_t>(kind))];
  apply(kind);
}

void Faults::apply(Kind kind) {
  Random& random = world_.random;
  const std::string& anyone = pick(everyone_);
  const std::string& server = pick(targets_.servers);
  SimDisk& disk = world_.machine(server).disk;
  world_.trace(kFaultNames.at(static_cast<size_t>(kind)), ": ", anyone, " or ", server);
  switch (kind) {
    case Kind::kKill:
      targets_.kill(anyone);
      if (random.below(2) == 0) targets_.start(anyone);
      return;
    case Kind::kPowerCut:
      cutPower(anyone);
      if (random.below(2) == 0) targets_.start(anyone);
      return;
    case Kind::kBlackout:
      for (const std::string& name : everyone_) cutPower(name);
      for (const std::string& name : everyone_) {
        if (name != anyone) targets_.start(name);
      }
      return;
    case Kind::kPartition:
      return world_.fabric.partition(anyone, server);
    case Kind::kIsolation:
      return world_.fabric.isolate(anyone);
    case Kind::kSlowLink:
      world_.machine(anyone).network.jitter = 1ms * (1 << random.below(10));
      return;
    case Kind::kSlowDisk:
      disk.syncTime = 2ms * (1 << random.below(10));
      disk.accessTime = disk.syncTime / 8;
      return;
    case Kind::kFullDisk:
      disk.capacityBytes = disk.usedBytes() + random.below(128 * kKiB);
      return;
    case Kind::kFrozenDisk:
      return disk.setFrozen(true);
    case Kind::kNoHoles:
      disk.punchesHoles = false;
      return;
    case Kind::kClockJump:
      world_.machine(anyone).skew = 1s * random.below(7200) - 1h;
      return;
    case Kind::kDamage:
      return damage(server);
  }
}

void Faults::damage(const std::string& server) {
  SimDisk& disk = world_.machine(server).disk;
  if (world_.random.below(2) == 0 || !disk.flipFileBit()) disk.damageKey("store", "b");
}

void Faults::heal() {
  world_.trace("all heals");
  world_.fabric.heal();
  for (const std::string& name : everyone_) {
    Machine& machine = world_.machine(name);
    machine.network.jitter = 100us;
    machine.disk.syncTime = 1ms;
    machine.disk.accessTime = 100us;
    machine.disk.capacityBytes = 1024 * kGiB;
    machine.disk.setFrozen(false);
    targets_.start(name);
  }
}

}  // namespace abacus::sim
