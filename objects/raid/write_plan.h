#pragma once

#include "objects/raid/stripe_read.h"

namespace abacus::raid {

// What is to become of one stripe.
struct StripeChange {
  uint64_t stripe = 0;
  store::Purpose purpose{};
  SessionId holder{};
  // The new bytes of each data unit.
  std::vector<Sparse> units;
  // Nothing in the stripe from this offset on needs to be kept.
  uint64_t keepBelow = UINT64_MAX;
  // Units to be written afresh from the others.
  UnitSet heal;
  // Set once every unit's record has proved damaged, so that none can tell the stripe's version.
  // It stands in for that, and is the latest write that any store has heard of.
  std::optional<store::Timestamp> lostVersion;
  // If set, it is told which disks were slow or full.
  content::OfferOutcome* offer = nullptr;
  // Give ECANCELED rather than wait for a slow disk, or go without one that is down.
  bool hasty = false;
  // The change applies to a copy of this content's stripe, and not to what the stripe holds.
  std::optional<ContentId> source;
};

// What each store is to prepare.
struct WritePlan {
  struct Part {
    store::Patch patch{};
    Sparse extents;
  };

  // Nothing if it depends on no earlier version.
  std::optional<store::Timestamp> base;
  std::vector<Part> parts;
  // The whole stripe will be a hole.
  bool vacant = false;
  // What each store is to copy, and apply its part to.
  std::optional<store::CopySource> source;
};

// Reads as little as will do: nothing if no old byte survives, else either the bytes that are
// overwritten or the ones beside them, or the whole stripe if a unit needs healing.
Task<Result<WritePlan>> planWrite(Peers& peers, const Layout& layout, const StripeChange& change,
                                  store::Timestamp known);

// For a change whose source the stores cannot copy: reads all of that, and makes the change one
// that replaces the stripe.
Task<Status> fetchSource(Peers& peers, const Layout& layout, StripeChange& change);

}  // namespace abacus::raid
