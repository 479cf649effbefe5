#pragma once

#include "objects/raid/peers.h"

namespace abacus::raid {

// The highest offset in a content.
constexpr uint64_t kMostOffset = INT64_MAX;

struct Listing {
  std::vector<store::ListedStripe> stripes;
  // Where to go on from, unless these were the last.
  std::optional<uint64_t> next;
  // How many of the disks that should have the first of them answered that they have none.
  size_t emptyStores = 0;
};

// Some of the stripes from `from` on that were ever written, as all reachable stores see them. It
// may give none and yet have a `next`.
Task<Result<Listing>> listStripes(Peers& peers, const Layout& layout, uint64_t from);

}  // namespace abacus::raid
