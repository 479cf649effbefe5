#pragma once

#include <cstddef>

namespace abacus::sim {

struct Crowd {
  size_t servers = 0;
  size_t clients = 0;
  // How many of the clients make synced writes over a slow link. The rest only keep a file open.
  size_t busy = 0;
};

struct CrowdFigures {
  // On the clients: reviews of a busy stack, the servers weighed in each, and calls made to learn
  // how those are.
  double decisions = 0;
  double serversPerDecision = 0;
  double probesPerDecision = 0;
  // On the servers: choices among stacks, and the stacks compared in each.
  double choices = 0;
  double stacksPerChoice = 0;
};

// Each server has room for half of its share of the busy stacks, so all must choose.
CrowdFigures simulateCrowd(Crowd crowd);

}  // namespace abacus::sim
