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
    // One prediction for each place where the stack could be cut.
    std::vector<Prediction> predictions;
  };

  // The kinds of the stack's objects, from the top.
  std::vector<std::string> kinds;
  Work work;
  // The servers that the stack could run on, its present host first. With no server up there is one
  // candidate, which has no address.
  std::vector<Candidate> candidates;
  CutRange range;
  std::string reasoning;
};

}  // namespace abacus
