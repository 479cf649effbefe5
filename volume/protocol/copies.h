#pragma once

#include <string>

#include "volume/protocol/store.h"

// What a client needs of the servers in order to use copies of data that are nearer than they are.
// A stripe's bytes never differ under one version, so a copy is good if it has the current one.

namespace abacus::content {

// As ReadExtents, within one stripe of a layout that is not compressed.
struct ReadVersioned {
  static constexpr std::string_view kName = "content.read-versioned";
  using Reply = store::UnitData;
  Layout layout;
  Range range;
  // Other clients fill the same link, so a late answer says little about its server.
  bool crowded = false;
};

}  // namespace abacus::content

namespace abacus::store {

struct VouchQuery {
  StripeId stripe;
  GroupStamp group;
  bool checksums = false;
};

struct Voucher {
  // False where a Read would fail or wait.
  bool known = false;
  Timestamp version;
  // If asked for: the CRC32C of each whole block of the unit. Blocks past the last are holes.
  std::vector<uint32_t> checksums;
};

// Says what reading each of those units would give, without reading them. A restricted client's
// queries must all be within its token.
struct Vouch {
  static constexpr std::string_view kName = "store.vouch";
  using Reply = std::vector<Voucher>;
  ServerId server{};
  // From 1 to kMostVouched.
  std::vector<VouchQuery> units;
  std::optional<AccessToken> token;

  ContentId subject() const { return units.empty() ? ContentId{} : units[0].stripe.content(); }
  static constexpr Access kNeeds = Access::kRead;
};
constexpr size_t kMostVouched = 256;

}  // namespace abacus::store

namespace abacus::sharers {

// Tells the manager that this client serves its caches at `address`, until its session ends or
// another manager takes over. Gives up to kMostMet others that do: those whose addresses sort
// nearest to it.
struct Meet {
  static constexpr std::string_view kName = "sharers.meet";
  using Reply = std::vector<std::string>;
  std::string address;
};
constexpr size_t kMostMet = 32;
constexpr size_t kMostAddressBytes = 300;

}  // namespace abacus::sharers
