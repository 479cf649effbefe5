#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "volume/group.h"

// Hosts and racks: how stripes spread over them, and what that lets the volume survive.
namespace abacus {

// The host that its server named, or else the host in its address.
std::string_view hostNameOf(const ServerInfo& disk);
bool onSameHost(const ServerInfo& one, const ServerInfo& other);

// "servers" where each server has one disk, and otherwise "disks": what a stripe's width counts.
std::string_view wordForDisks(const VolumeMap& map);

// Numbers a map's hosts and racks from 0. A disk's number is its position in VolumeMap::servers.
// A host that is in no rack counts as a rack of its own.
class Domains {
 public:
  Domains() = default;
  explicit Domains(const VolumeMap& map);

  size_t disks() const { return hostOfDisk_.size(); }
  size_t hosts() const { return rackOfHost_.size(); }
  size_t racks() const { return racks_; }
  size_t hostOf(size_t disk) const { return hostOfDisk_[disk]; }
  size_t rackOfHost(size_t host) const { return rackOfHost_[host]; }
  size_t rackOf(size_t disk) const { return rackOfHost(hostOf(disk)); }
  // 0 if the disk has yet to report its size.
  uint64_t bytesOf(size_t disk) const { return bytesOfDisk_[disk]; }

 private:
  std::vector<size_t> hostOfDisk_;
  std::vector<uint64_t> bytesOfDisk_;
  std::vector<size_t> rackOfHost_;
  size_t racks_ = 0;
};

inline std::optional<size_t> numberOf(const VolumeMap& map, ServerId disk) {
  const ServerInfo* found = map.find(disk);
  if (found == nullptr) return std::nullopt;
  return found - map.servers.data();
}

// For each disk, whether it is neither lost nor draining.
std::vector<bool> usableDisks(const VolumeMap& map);

// The most units of one stripe that a host, or a rack, may have.
struct SpreadRule {
  size_t width = 0;
  size_t perHost = 0;
  size_t perRack = 0;
};

// The lowest limits that the usable disks allow. A limit above the parity would cost capacity and
// still not let the stripe survive the loss of that domain, so it is lifted to the width. A rack's
// limit goes below the parity only where that costs at most 5% of the capacity: any one rack may be
// lost either way, and the first host of a new rack would otherwise need a unit of every stripe.
SpreadRule spreadRuleFor(const Domains& domains, const std::vector<bool>& usable, size_t dataUnits,
                         size_t parityUnits);
bool isWellSpread(const VolumeMap& map, const Domains& domains, const SpreadRule& rule,
                  const Group& group);
// How many of the chosen disks one stripe can have under the rule. It may exceed the width.
size_t mostUnitsOn(const Domains& domains, const SpreadRule& rule, const std::vector<bool>& chosen);

// The most stripes that fit on some disks.
struct Packing {
  // The bytes of one unit of each stripe, added up. Times the data units, it is what users can
  // store.
  double bytesPerPlace = 0;
  // For each disk, the fraction of the stripes that have a unit on it. They add up to the width,
  // unless nothing fits.
  std::vector<double> shares;
};

// Each disk's share follows its room, except where that would put it in a stripe more than once, or
// its host or rack more often than the rule allows.
Packing pack(const Domains& domains, const SpreadRule& rule, const std::vector<double>& roomBytes);

// What may be lost now with all of `held` readable, and with new files of the default template
// readable too. `loose` is the least parity of any file that is in no group, if there is such a
// file. Its units may be on any disks.
Tolerance toleranceOf(const VolumeMap& map, const GroupTable& table, const GroupBytes& held,
                      std::optional<uint8_t> loose);

}  // namespace abacus
