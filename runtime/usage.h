#pragma once

#include <cstdint>

#include "rpc/account.h"

namespace abacus {

// What one object has consumed, measured from outside it.
struct Usage {
  // The calls made to it, and those that it made to anchored services.
  Traffic served;
  Traffic anchored;
  uint64_t cpuNs = 0;
  // Time with at least one call in it.
  uint64_t stallNs = 0;
  uint64_t memoryBytes = 0;
};

// Memory is a level, not a total: both keep that of the later operand.
Usage operator+(const Usage& earlier, const Usage& later);
Usage operator-(const Usage& later, const Usage& earlier);

}  // namespace abacus
