#pragma once

#include "objects/raid/stripe_read.h"

namespace abacus::raid {

struct StripeCondition {
  // On servers that are down or lost.
  UnitSet absent;
  UnitSet stale;
  // They fail their checksums, or are parity that disagrees with sound data.
  UnitSet damaged;
};

// Reads every unit of the stripe, parity too, as background work. EAGAIN if it never holds still.
Task<Result<StripeCondition>> inspectStripe(Peers& peers, const Layout& file, uint64_t stripe);

}  // namespace abacus::raid
