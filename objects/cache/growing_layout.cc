#include "objects/cache/growing_layout.h"

#include <algorithm>
#include <bit>

namespace abacus::cache {
namespace {

// A growing file's groups are chosen again, by the free space then, each time that it has grown by
// half, or by this many stripes if that is more.
constexpr uint64_t kLeastSpanStripes = 16 * kSegmentStripes;
// For going around disks, a file may have this many spans, and more each time its length doubles.
constexpr size_t kSpansOfAnyFile = 48;
constexpr size_t kSpansPerDoubling = 8;
// Only full disks may take it past that, by this factor.
constexpr size_t kFullSpansRatio = 2;
// Offers that are in flight may each still need two.
constexpr size_t kMostPlannedSpans = kMostSpans * 3 / 4;
constexpr size_t kTriesPerPlace = 16;

uint64_t usualLengthOfSpan(uint64_t first) { return std::max(first / 2, kLeastSpanStripes); }

}  // namespace

GrowingLayout::GrowingLayout(Metadata& metadata, Layout layout, uint64_t storedEnd)
    : metadata_(metadata) {
  adopt(std::move(layout));
  frontier_ = std::max(frontier_, stripesOf({0, storedEnd}).end);
}

// A shared run is in the groups that the spans give it, so those must stay as they are.
void GrowingLayout::adopt(Layout layout) {
  layout_ = std::move(layout);
  detour_.reset();
  if (!layout_.shared.empty()) frontier_ = std::max(frontier_, layout_.shared.back().endStripe);
}

// All of a file's generations start at one place, so that each store has the same unit of a shared
// stripe and of its copy. That only saves traffic, so the search may give up.
uint64_t GrowingLayout::newGeneration() {
  const ContentId model =
      layout_.shared.empty() ? layout_.content : layout_.shared.front().content();
  const size_t width = layout_.width();
  for (size_t tries = 0;; ++tries) {
    const ContentId next{layout_.content.inode, metadata_.uniqueNumber()};
    if (firstPlaceOf(next, width) == firstPlaceOf(model, width) || tries == kTriesPerPlace * width)
      return next.generation;
  }
}

void GrowingLayout::thaw() {
  abacus::thaw(layout_, newGeneration());
  ++changes_;
}

void GrowingLayout::unshare(Stripes stripes) {
  abacus::unshare(layout_, stripes);
  ++changes_;
}

Stripes GrowingLayout::stripesOf(Range range) const {
  const uint64_t bytes = layout_.fileBytesPerStripe();
  return {range.offset / bytes, (range.end() + bytes - 1) / bytes};
}

size_t GrowingLayout::spansAllowed(uint64_t stripe) const {
  return kSpansOfAnyFile + kSpansPerDoubling * std::bit_width(std::max(stripe, frontier_));
}

bool GrowingLayout::couldDoBetter(Stripes stripes) {
  // A write is too short to have a whole segment between its ends, unless it is scattered.
  LayoutChooser& chooser = metadata_.layouts();
  return layout_.spans.size() < spansAllowed(stripes.first) &&
         (chooser.hasBetterThan(groupOf(layout_, stripes.first)) ||
          chooser.hasBetterThan(groupOf(layout_, stripes.end - 1)));
}

void GrowingLayout::planHole(uint64_t size) {
  const uint64_t end = stripesOf({0, size}).end;
  const uint64_t first = std::max(frontier_, kSegmentStripes);
  if (!layout_.grouped() || end <= first) return;
  const uint64_t planned = std::max(first, plannedEnd_);
  if (!layout_.spans.empty() && end <= planned + usualLengthOfSpan(planned)) return;
  replanFrom(first, std::max(end - first, kLeastSpanStripes));
  plannedEnd_ = end;
}

void GrowingLayout::planWrite(Stripes stripes, bool empty) {
  if (!layout_.grouped()) return;
  if (empty && stripes.first < frontier_ && couldDoBetter(stripes)) divert(stripes);
  if (stripes.end <= frontier_) return;
  const uint64_t first = std::max(stripes.first, frontier_);
  const SpanAt last = spanAt(layout_, first);
  const uint64_t due = last.span.groups.size() == 1
                           ? last.span.firstStripe + kSegmentStripes
                           : last.span.firstStripe + usualLengthOfSpan(last.span.firstStripe);
  if (couldDoBetter({first, stripes.end})) {
    replanFrom(first, usualLengthOfSpan(first));
  } else if (stripes.end > due) {
    replanFrom(std::max(first, due), usualLengthOfSpan(std::max(first, due)));
  }
  frontier_ = stripes.end;
}

GrowingLayout::Offering GrowingLayout::offering(Stripes stripes) {
  const size_t allowed = spansAllowed(stripes.first);
  if (!layout_.grouped() || layout_.compressed ||
      layout_.spans.size() >= std::min(kFullSpansRatio * allowed, kMostPlannedSpans)) {
    return Offering::kNone;
  }
  LayoutChooser& chooser = metadata_.layouts();
  const GroupId first = groupOf(layout_, stripes.first);
  const GroupId last = groupOf(layout_, stripes.end - 1);
  if (!chooser.mayFindRoomBeside(first) || !chooser.mayFindRoomBeside(last)) return Offering::kNone;
  const bool hasty = layout_.spans.size() < allowed && chooser.mayFindFasterThan(first) &&
                     chooser.mayFindFasterThan(last);
  return hasty ? Offering::kHasty : Offering::kPatient;
}

// A stripe must never come back to a generation that it has left, since what was sent there may
// still land. So a detour takes no stripe that it has had, and is never used again once replaced.
void GrowingLayout::divert(Stripes stripes) {
  LayoutChooser& chooser = metadata_.layouts();
  if (stripes.end >= frontier_) {
    std::vector<GroupId> groups = chooser.pattern(layout_, usualLengthOfSpan(stripes.first));
    return give({stripes.first}, newGeneration(), std::move(groups));
  }
  const bool spent = !detour_ || detour_->groups.empty() ||
                     chooser.hasBetterThan(detour_->groups.front()) ||
                     generationsOf(narrowed(layout_, stripes)).contains(detour_->generation);
  if (spent) detour_ = Span{0, newGeneration(), chooser.pattern(layout_, 1)};
  give(stripes, detour_->generation, detour_->groups);
}

void GrowingLayout::replanFrom(uint64_t first, uint64_t expectedStripes) {
  if (layout_.spans.size() >= kMostPlannedSpans) return;
  give({first}, newGeneration(), metadata_.layouts().pattern(layout_, expectedStripes));
}

void GrowingLayout::give(Stripes stripes, uint64_t generation, std::vector<GroupId> groups) {
  // The table may be empty for a moment after the catalog is restored.
  if (groups.empty()) groups = {groupOf(layout_, stripes.first)};
  const auto before = generationsOf(layout_);
  respan(layout_, stripes, generation, std::move(groups));
  ++changes_;
  const auto after = generationsOf(layout_);
  for (const auto& [gone, used] : before) {
    if (after.contains(gone)) continue;
    if (detour_ && detour_->generation == gone) detour_.reset();
    Layout& part = vacated_.emplace_back(narrowed(layout_, {0, 0}));
    part.spans = {{0, gone, {used.begin(), used.end()}}};
  }
}

}  // namespace abacus::cache
