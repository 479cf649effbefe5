#pragma once

#include "fs/store/place_keeper.h"
#include "volume/protocol/copies.h"

namespace abacus::store {

// It is known only if a read of the unit would be answered at once.
Voucher voucherFor(const VouchQuery& query, Units& units, const PlaceKeeper& keeper);

}  // namespace abacus::store
