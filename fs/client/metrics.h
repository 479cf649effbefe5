#pragma once

#include "fs/common/metrics.h"

namespace abacus {

class Session;

// The metrics of the client's node, its placer and its busiest stacks.
std::vector<Metric> metricsOf(Session& session);

}  // namespace abacus
