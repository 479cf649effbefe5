#pragma once

#include <bitset>

#include "objects/raid/coding.h"
#include "objects/raid/peers.h"

namespace abacus::raid {

// By unit number.
using UnitSet = std::bitset<kMaxStripeWidth>;

struct StripeQuery {
  uint64_t stripe = 0;
  // For each data unit. A range of length 0 asks only for the version.
  std::vector<Ranges> wanted;
  // Units that are known to be unusable.
  UnitSet broken;
  // A version that is known to be committed.
  store::Timestamp known;
  bool background = false;
  // As in content::ReadVersioned. A server is then gone around only once it is very late.
  bool crowded = false;
};

struct StripeData {
  store::Timestamp version;
  std::vector<Sparse> units;
};

// Reads from one version of a stripe, by the file's layout or the stripe's. It goes around units
// that are down, stale, damaged or slow, and waits while too few are left. EIO if too few will ever
// be.
Task<Result<StripeData>> readStripe(Peers& peers, const Layout& layout, StripeQuery query);

Error beyondRepair(const Layout& layout, uint64_t stripe);

}  // namespace abacus::raid
