#pragma once

#include <string>
#include <utility>
#include <vector>

#include "fs/report.h"

namespace abacus {

class Node;
class Session;

// One figure for monitoring. As in Prometheus, a name that ends in _total only ever rises.
struct Metric {
  std::string name;
  std::string help;
  double value = 0;
  // The values are printable text.
  std::vector<std::pair<std::string, std::string>> labels;
};

// The volume as the node sees it, its link and its processor.
std::vector<Metric> metricsOf(Node& node);
// Those, the placer's figures, and the busiest stacks.
std::vector<Metric> metricsOf(Session& session);

}  // namespace abacus
