#pragma once

#include <algorithm>

#include "rpc/task/environment.h"
#include "volume/content.h"

namespace abacus {

// Not empty, and below `limit`. Short ranges are likelier than long ones.
inline Range someRange(Random& random, uint64_t limit) {
  const uint64_t offset = random.below(limit);
  return {offset, 1 + random.below(std::min<uint64_t>(limit - offset, 1 + random.below(limit)))};
}

}  // namespace abacus
