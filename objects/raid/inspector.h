#pragma once

#include "objects/raid/inspect.h"

namespace abacus::raid {

// A StripeCondition, with a bit for each unit.
struct Inspection {
  uint32_t absent = 0;
  uint32_t stale = 0;
  uint32_t damaged = 0;
  // Users are at work on the stripe's disks.
  bool busy = false;
};

// Has a server run inspectStripe().
struct Inspect {
  static constexpr std::string_view kName = "raid.inspect";
  using Reply = Inspection;
  ServerId server{};
  Layout layout;
  uint64_t stripe = 0;
};

// Answers Inspect for one disk.
class Inspector {
 public:
  explicit Inspector(Peers& peers);

  Answer<Inspect> handle(Caller caller, Inspect request);

 private:
  // Bounds the memory that the units take.
  static constexpr size_t kMostAtOnce = 4;

  Peers& peers_;
  Semaphore slots_{kMostAtOnce};
};

// Spreads inspections over the stripes' own disks, so that no data comes to this node.
class InspectionDealer {
 public:
  explicit InspectionDealer(Peers& peers) : peers_(peers) {}

  // As inspectStripe(), with the stripe's layout. It does the work itself if no disk will.
  Task<Result<StripeCondition>> inspect(const Layout& layout, uint64_t stripe);

 private:
  Peers& peers_;
  std::map<ServerId, size_t> underWay_;
};

}  // namespace abacus::raid
