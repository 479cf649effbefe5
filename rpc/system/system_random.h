#pragma once

#include "rpc/environment.h"
#include "rpc/system/os.h"

namespace abacus {

// The kernel's generator. A manager needs it, since it makes secrets.
class SystemRandom final : public Random {
 public:
  uint64_t next() override { return randomSeed(); }
};

}  // namespace abacus
