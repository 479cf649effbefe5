#pragma once

#include "objects/nearby/slot_index.h"

// The form of a piece in a disk cache: a header that names it, the checksum of each of its blocks,
// and its bytes. An entry proves itself, so the cache never has to be synced or checked.
namespace abacus::nearby {

// What comes before the bytes.
uint64_t entryHeadBytes(uint64_t blocks);
Chain entryOf(const Piece& piece);

// Reads that range of the entry at `position`, which `slot` describes. The piece may turn out to be
// of another stripe or version. EBADMSG if it is damaged.
Task<Result<Piece>> readEntry(File& file, uint64_t position, Slot slot, Range range);

}  // namespace abacus::nearby
