#pragma once

#include "rpc/system/os.h"
#include "rpc/task/environment.h"

namespace abacus {

// The kernel's generator. A manager needs it, since it makes secrets.
class SystemRandom final : public Random {
 public:
  uint64_t next() override { return randomSeed(); }
};

}  // namespace abacus
