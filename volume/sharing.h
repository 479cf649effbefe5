#pragma once

#include <optional>

#include "volume/spans.h"

// How a layout shares stripes with other files and with snapshots.
//
// A stripe in one of Layout::shared is read from that run's content, and is never written there.
// To change it, the file copies it to its own generation, in the same group, and takes it out of
// the run. All other stripes are the file's own.
namespace abacus {

// A writer that has this many runs and gaps between runs joins two for each that it adds.
constexpr size_t kUsualMostPieces = 8192;
constexpr size_t kMostSharedRuns = 2 * kUsualMostPieces;

// The layout with all the stripes of a file of that size in shared runs, and no generation of its
// own. Freezing it again changes nothing.
Layout frozen(Layout layout, uint64_t size);
inline bool isFrozen(const Layout& layout) { return layout.content.generation == kNoGeneration; }
// Gives a frozen layout a generation to write to.
void thaw(Layout& layout, uint64_t generation);

// The run that has the stripe, or null.
const ContentPart* runAt(const Layout& layout, uint64_t stripe);
// The parts of the runs that lie within those stripes.
std::vector<ContentPart> runsWithin(const Layout& layout, Stripes stripes);
// Where the stripes that are in the same content and span as this one end.
uint64_t endOfPiece(const Layout& layout, uint64_t stripe);
// Makes the stripes the file's own.
void unshare(Layout& layout, Stripes stripes);
// Gives `target` those stripes of `source`. Both must be frozen, and have the same shape.
void shareStripes(Layout& target, const Layout& source, Stripes stripes);
bool haveSameShape(const Layout& one, const Layout& other);
bool ownsGeneration(const Layout& layout, uint64_t generation);
// Whether both have some generation as their own.
bool haveCommonGeneration(const Layout& one, const Layout& other);

// If the layout has too many pieces, the fewest shared stripes whose copying would join two.
std::optional<Stripes> stripesToJoin(const Layout& layout);

}  // namespace abacus
