#pragma once

#include "volume/content.h"
#include "volume/map.h"

namespace abacus {

// Chooses the servers for a new content. A pure function: it spreads contents evenly over the
// servers that are up, not draining and not full, and falls back on the rest only if those are too
// few. EINVAL if the volume is narrower than the stripe.
Result<Layout> chooseLayout(const VolumeMap& map, ContentId content, uint8_t dataUnits,
                            uint8_t parityUnits);

}  // namespace abacus
