#pragma once

#include "fs/common/metrics.h"

namespace abacus {

class Client;

// The metrics of the client's node, its placer and its busiest stacks.
std::vector<Metric> metricsOf(Client& client);

}  // namespace abacus
