#pragma once

#include "objects/cache/protocol.h"
#include "runtime/handle.h"

namespace abacus::cache {

// Answers one SEEK_HOLE or SEEK_DATA in a sparse file, all of whose data must be on the stores.
//
// The stores say which stripes hold data. Within those, a block is data if the inode lists it as
// allocated. One that is not listed is a hole only if it reads as zeros, because the list may be
// incomplete, or older than the data after a crash.
class Seeker {
 public:
  Seeker(Handle& below, const Inode& file) : below_(below), file_(file) {}

  // The file's size if there is no hole before it.
  Task<Result<uint64_t>> nextHole(uint64_t offset);
  // ENXIO if there is none.
  Task<Result<uint64_t>> nextData(uint64_t offset);

 private:
  Task<Result<Range>> nextStripes(uint64_t offset);
  Task<Result<uint64_t>> scan(Range stripes, bool hole);

  Handle& below_;
  const Inode& file_;
  uint64_t readBytes_ = 0;
};

// The same for any file.
Answer<file::Seek> seekIn(Handle& below, Inode record, file::Seek request);

}  // namespace abacus::cache
