#include "volume/sharing.h"

#include <algorithm>

namespace abacus {
namespace {

// The first run that ends after the stripe.
std::vector<ContentPart>::const_iterator runFrom(const Layout& layout, uint64_t stripe) {
  return std::partition_point(layout.shared.begin(), layout.shared.end(),
                              [stripe](const ContentPart& run) { return run.endStripe <= stripe; });
}

void appendRun(std::vector<ContentPart>& runs, const ContentPart& run) {
  if (!runs.empty() && runs.back().endStripe == run.firstStripe &&
      runs.back().content() == run.content()) {
    runs.back().endStripe = run.endStripe;
  } else {
    runs.push_back(run);
  }
}

void setGenerations(Layout& layout, uint64_t generation) {
  layout.content.generation = generation;
  for (Span& span : layout.spans) span.generation = generation;
}

void replaceRuns(Layout& layout, Stripes stripes, const std::vector<ContentPart>& inner) {
  std::vector<ContentPart> runs = runsWithin(layout, {0, stripes.first});
  for (const ContentPart& run : inner) appendRun(runs, run);
  for (const ContentPart& run : runsWithin(layout, {stripes.end})) appendRun(runs, run);
  layout.shared = std::move(runs);
}

}  // namespace

const ContentPart* runAt(const Layout& layout, uint64_t stripe) {
  const auto run = runFrom(layout, stripe);
  return run != layout.shared.end() && run->firstStripe <= stripe ? &*run : nullptr;
}

std::vector<ContentPart> runsWithin(const Layout& layout, Stripes stripes) {
  std::vector<ContentPart> runs;
  if (stripes.first >= stripes.end) return runs;
  for (auto run = runFrom(layout, stripes.first);
       run != layout.shared.end() && run->firstStripe < stripes.end; ++run) {
    runs.push_back({run->inode, run->generation, std::max(run->firstStripe, stripes.first),
                    std::min(run->endStripe, stripes.end)});
  }
  return runs;
}

uint64_t endOfPiece(const Layout& layout, uint64_t stripe) {
  const uint64_t end = endOfSpan(layout, stripe);
  const auto run = runFrom(layout, stripe);
  if (run == layout.shared.end()) return end;
  return std::min(end, run->firstStripe <= stripe ? run->endStripe : run->firstStripe);
}

Layout frozen(Layout layout, uint64_t size) {
  const uint64_t end = (size + layout.fileBytesPerStripe() - 1) / layout.fileBytesPerStripe();
  std::vector<ContentPart> runs;
  for (uint64_t stripe = 0; stripe < end;) {
    const ContentId content = contentOf(layout, stripe);
    const uint64_t next = std::min(end, endOfPiece(layout, stripe));
    if (content.generation != kNoGeneration)
      appendRun(runs, {content.inode, content.generation, stripe, next});
    stripe = next;
  }
  layout.shared = std::move(runs);
  setGenerations(layout, kNoGeneration);
  return layout;
}

void thaw(Layout& layout, uint64_t generation) { setGenerations(layout, generation); }

void unshare(Layout& layout, Stripes stripes) {
  if (stripes.first < stripes.end) replaceRuns(layout, stripes, {});
}

void shareStripes(Layout& target, const Layout& source, Stripes stripes) {
  for (uint64_t stripe = stripes.first; stripe < stripes.end;) {
    const SpanAt at = spanAt(source, stripe);
    const uint64_t next = std::min(at.end, stripes.end);
    respan(target, {stripe, next}, kNoGeneration, at.span.groups);
    stripe = next;
  }
  replaceRuns(target, stripes, runsWithin(source, stripes));
}

bool haveSameShape(const Layout& one, const Layout& other) {
  return one.dataUnits == other.dataUnits && one.parityUnits == other.parityUnits &&
         one.unitBytes == other.unitBytes && one.compressed == other.compressed;
}

bool ownsGeneration(const Layout& layout, uint64_t generation) {
  if (generation == kNoGeneration) return false;
  const auto isIt = [generation](const Span& span) { return span.generation == generation; };
  const bool hasFirst = layout.spans.empty() || layout.spans.front().firstStripe != 0;
  return (hasFirst && layout.content.generation == generation) ||
         std::any_of(layout.spans.begin(), layout.spans.end(), isIt);
}

bool haveCommonGeneration(const Layout& one, const Layout& other) {
  const auto generations = generationsOf(one);
  return std::any_of(generations.begin(), generations.end(),
                     [&](const auto& each) { return ownsGeneration(other, each.first); });
}

// A run that has a gap beside it joins the gap. One between two runs goes together with the next.
std::optional<Stripes> stripesToJoin(const Layout& layout) {
  const std::vector<ContentPart>& runs = layout.shared;
  if (2 * runs.size() <= kUsualMostPieces) return std::nullopt;
  size_t pieces = 0;
  Stripes best;
  for (size_t i = 0; i < runs.size(); ++i) {
    const bool gapAfter = i + 1 == runs.size() || runs[i].endStripe != runs[i + 1].firstStripe;
    const bool gapBefore = i != 0 && runs[i - 1].endStripe != runs[i].firstStripe;
    pieces += gapAfter ? 2 : 1;
    const Stripes copied{runs[i].firstStripe, runs[gapAfter || gapBefore ? i : i + 1].endStripe};
    if (copied.end - copied.first < best.end - best.first) best = copied;
  }
  if (pieces <= kUsualMostPieces) return std::nullopt;
  return best;
}

}  // namespace abacus
