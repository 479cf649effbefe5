#pragma once

#include <string_view>
#include <vector>

#include "volume/report.h"

// How one client learns where all the others run their objects: the manager asks them.
namespace abacus::survey {

// From the manager to a client.
struct Describe {
  static constexpr std::string_view kName = "survey.describe";
  using Reply = ClientReport;
  uint32_t mostStacks = 0;
};

// Covers every client but the caller, and waits only a moment for any.
struct Gather {
  static constexpr std::string_view kName = "survey.gather";
  using Reply = std::vector<ClientReport>;
};

}  // namespace abacus::survey
