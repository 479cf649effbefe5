#pragma once

#include "volume/sparse.h"

// How a compressed content holds a file. The file is cut into blocks of half a unit, and each block
// has a whole unit as its slot, so it fits however badly it compresses and is found by arithmetic.
// A slot is a header, then the block without its trailing zeros, then a hole:
//
//   byte 0      the format's version, 1; a slot that starts with 0 is a block of zeros
//   byte 1      0 if the block is as it was, 1 if it is one zstd frame
//   bytes 2-5   the length of the block, little-endian
//   bytes 6-9   the length of what follows
//
// For a layout that is not compressed, each of these gives what it was given.
namespace abacus::zstd {

inline uint64_t blockBytes(const Layout& layout) { return layout.unitBytes / 2; }

// The part of the content that holds this range of the file.
Range slotsOf(const Layout& layout, Range range);
// From the content's offsets to the file's, within `range`. EIO if a slot is malformed.
Result<store::Sparse> unpack(const Layout& layout, const store::Sparse& slots, Range range);
// The reverse, for each block that `data` touches. The rest of such a block is zeros.
store::Sparse pack(const Layout& layout, const store::Sparse& data);
// A slot that takes space, and reads as zeros.
Chain emptySlot();

}  // namespace abacus::zstd
