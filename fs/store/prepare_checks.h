#pragma once

#include "fs/store/units.h"
#include "volume/map.h"

// What a store requires of a Prepare. A request that gets through these checks cannot break the
// invariants of invariants.h, whoever sent it.
namespace abacus::store {

inline Error staleUnit() { return {ESTALE, "the unit has missed a write"}; }
inline Error damagedUnit() { return {EIO, "the unit's record is damaged"}; }

// EINVAL if the request contradicts itself or its layout.
Status checkWellFormed(const Prepare& request);
// Fails if the session of the lease's holder, or of the node that writes for it, has expired.
Status checkFence(const Prepare& request, const VolumeMap& map);
// Whether the write may be the unit's next. False means that another write came first. ESTALE and
// EIO mean that the unit lacks the bytes that the write would patch. `vouched` is as in
// PlaceKeeper::vouchesFor.
Result<bool> follows(const Unit& unit, bool vouched, const Prepare& request);

}  // namespace abacus::store
