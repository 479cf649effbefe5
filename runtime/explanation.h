#pragma once

#include <string>
#include <vector>

#include "runtime/model.h"

namespace abacus {

// All that goes into the placement of one stack, and what comes of it.
struct Explanation {
  struct Candidate {
    std::string address;
    Conditions conditions;
    // For each cut.
    std::vector<Prediction> predictions;
  };

  // From the top.
  std::vector<std::string> kinds;
  Work work;
  // If the stack is hosted, the first is its host. With no server up, one has no address.
  std::vector<Candidate> candidates;
  CutRange range;
  std::string reasoning;
};

}  // namespace abacus
