#pragma once

#include "volume/protocol/store.h"
#include "volume/sparse.h"

namespace abacus::store {

// Turns a prepare that patches a copy of another unit into one that carries all the new unit's
// bytes. `bytes` and `occupied` are those of its source.
void applyToCopy(Prepare& request, const Sparse& bytes, bool occupied);

}  // namespace abacus::store
