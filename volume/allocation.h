#pragma once

#include "volume/inode.h"

// Keeps count of a file's allocated blocks, for st_blocks. A file that is not sparse has them all.
//
// A sparse file lists them in Inode::allocated, so that writing a block again does not count it
// again. The list may be incomplete: it has at most kMostAllocatedRanges, and older programs drop
// it. Blocks that it lacks stay in Inode::allocatedBytes, which is then an estimate.
namespace abacus {

constexpr uint64_t kFileBlockBytes = 4096;
constexpr size_t kMostAllocatedRanges = 1024;

// Before the file gets its first hole, or blocks past its end.
void makeSparse(Inode& file);
// After a write or a preallocation, with the size already covering it if it is going to.
void allocateBlocks(Inode& file, Range range);
// For a hole that has been punched. Blocks that are only partly in it stay.
void freeBlocks(Inode& file, Range range);
// Sets a size that is no larger than it was, and frees all blocks past it.
void shrinkFile(Inode& file, uint64_t size);

// The first listed range that ends after `offset`, or an empty one at kMaxFileBytes.
Range nextAllocated(const Inode& file, uint64_t offset);

}  // namespace abacus
