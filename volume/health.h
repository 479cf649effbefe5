#pragma once

#include <string_view>

#include "volume/map.h"

namespace abacus {

// healthy, degraded, rebuilding or unavailable, for files with the volume's default template.
std::string_view healthOf(const VolumeMap& map);

// The room for files with the default template, parity aside.
Space capacityOf(const VolumeMap& map);

}  // namespace abacus
