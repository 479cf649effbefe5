#pragma once

#include <optional>

#include "volume/node/metadata.h"
#include "volume/sharing.h"

namespace abacus::cache {

// A file's layout while a node writes to it. Stripes that hold nothing yet can be given to other
// groups: as the file grows, so that it spreads over all disks, and to go around a disk that is
// slow or full. Each such choice takes a span, so a file of a given length may make only so many.
class GrowingLayout {
 public:
  // The stores have nothing that matters from `storedEnd` on.
  GrowingLayout(Metadata& metadata, Layout layout, uint64_t storedEnd);

  const Layout& whole() const { return layout_; }
  // The stripes that have those bytes of the file.
  Stripes stripesOf(Range range) const;
  // Enough of it for a request about those bytes.
  Layout around(Range range) const { return narrowed(layout_, stripesOf(range)); }
  // Rises each time that whole() changes.
  uint64_t changes() const { return changes_; }

  // Takes the frozen form of the same layout.
  void adopt(Layout layout);
  void thaw();
  bool shares(Stripes stripes) const { return !runsWithin(layout_, stripes).empty(); }
  void unshare(Stripes stripes);

  // The file is being extended by a hole, which a later holder of the lease may fill.
  void planHole(uint64_t size);
  // Call it before the stripes are written. They are `empty` if nothing in them matters yet, and
  // nothing else is on its way to them.
  void planWrite(Stripes stripes, bool empty);
  // Whether empty stripes are worth offering, rather than writing them whatever it takes.
  enum class Offering : uint8_t { kNone, kPatient, kHasty };
  Offering offering(Stripes stripes);
  // Their offer was declined, so they must not stay where they are.
  void divert(Stripes stripes);
  // The parts that the layout has lost since the last call.
  std::vector<Layout> takeVacated() { return std::exchange(vacated_, {}); }

 private:
  uint64_t newGeneration();
  size_t spansAllowed(uint64_t stripe) const;
  bool couldDoBetter(Stripes stripes);
  void replanFrom(uint64_t first, uint64_t expectedStripes);
  void give(Stripes stripes, uint64_t generation, std::vector<GroupId> groups);

  Metadata& metadata_;
  Layout layout_;
  // No stripe from here on holds anything that matters, or has been sent anything.
  uint64_t frontier_ = 0;
  // The end of the longest hole that planHole() has chosen groups for.
  uint64_t plannedEnd_ = 0;
  // Where diverted stripes go, so that neighbours share a span.
  std::optional<Span> detour_;
  uint64_t changes_ = 0;
  std::vector<Layout> vacated_;
};

}  // namespace abacus::cache
