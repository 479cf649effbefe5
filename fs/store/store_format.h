#pragma once

#include "rpc/task/disk.h"

namespace abacus::store {

// A new store gets format 1. One that is newer than this program is refused.
Result<uint32_t> loadFormat(Index& index);
void setFormat(Index& index, uint32_t format);

}  // namespace abacus::store
