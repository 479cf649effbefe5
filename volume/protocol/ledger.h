#pragma once

#include "volume/protocol/store.h"

namespace abacus::catalog {

// Ends a write that is not known to be prepared at every store. True if it is committed; false if
// it is aborted, was overtaken by a later one, or reached too few undamaged units. EAGAIN while too
// few stores are up to tell.
struct Resolve {
  static constexpr std::string_view kName = "ledger.resolve";
  using Reply = bool;
  Layout layout;
  uint64_t stripe = 0;
  store::Timestamp stamp;
  // Commit if enough stores have it, even if that leaves out some that are up.
  bool leaveBehind = false;
};

// The latest write to one stripe that one server has missed.
struct Missed {
  Layout layout;
  uint64_t stripe = 0;
  store::Timestamp stamp;

  store::StripeId id() const { return store::stripeOf(layout.content, stripe); }
};

// A page of what the calling server has missed, in order. Empty at the end.
struct ListMissed {
  static constexpr std::string_view kName = "ledger.list-missed";
  using Reply = std::vector<Missed>;
  store::StripeId after;
};

// The calling server durably holds these versions, or later ones.
struct CaughtUp {
  static constexpr std::string_view kName = "ledger.caught-up";
  using Reply = Done;
  std::vector<Missed> stripes;
};

}  // namespace abacus::catalog
