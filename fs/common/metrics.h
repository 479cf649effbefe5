#pragma once

#include <string>
#include <utility>
#include <vector>

namespace abacus {

class Node;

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

}  // namespace abacus
