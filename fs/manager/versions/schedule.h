#pragma once

#include "volume/protocol/versions.h"

namespace abacus::versions {

// The name of the scheduled snapshot for the period that has this time, such as daily-2030-01-31.
std::string scheduledName(Period period, int64_t wallNs);

}  // namespace abacus::versions
