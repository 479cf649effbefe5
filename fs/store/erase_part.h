#pragma once

#include "fs/store/freed_parts.h"
#include "fs/store/units.h"

namespace abacus::store {

// Deletes the part's units, and unless it is its `whole` content, records that it has. It lets
// other tasks run whenever `erased`, which it counts up, has grown by a page.
Task<Status> erasePart(Units& units, FreedParts& freed, ContentPart part, bool whole,
                       size_t& erased);

}  // namespace abacus::store
