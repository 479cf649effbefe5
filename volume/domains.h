#pragma once

#include <optional>

#include "volume/group.h"

// Hosts and racks: how stripes spread over them, and what that lets the volume survive.
namespace abacus {

// What may be lost now with all of `held` readable, and with new files of the default template
// readable too. `loose` is the least parity of any file that is in no group, if there is such a
// file. Its units may be on any disks.
Tolerance toleranceOf(const VolumeMap& map, const GroupTable& table, const GroupBytes& held,
                      std::optional<uint8_t> loose);

}  // namespace abacus
