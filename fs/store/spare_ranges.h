#pragma once

#include <map>
#include <optional>
#include <set>

#include "fs/store/records.h"
#include "rpc/task/disk.h"

namespace abacus::store {

// Free ranges of extent files that the disk would not take back, kept for later appends. Each has
// the same record in the index as a range that waits to be punched out, so a restart tries that
// again, and a program that knows nothing of spare ranges can use the store.
//
// The methods that take a Batch add to it what keeps those records in step.
class SpareRanges {
 public:
  // The range must be durably free. False, with nothing changed, if there are too many already.
  bool add(Range places, Batch& batch);
  // Whether any part of the range is spare already, as only a damaged record can make it.
  bool overlaps(Range places) const;
  bool has(uint64_t length) const {
    return !byLength_.empty() && byLength_.rbegin()->first >= length;
  }
  // The start of the smallest range that is long enough, which has() must have found. The caller
  // writes a record for the part that it takes.
  uint64_t take(uint64_t length, Batch& batch);
  void dropFile(uint64_t file, Batch& batch);

  uint64_t bytes() const { return bytes_; }
  uint64_t bytesIn(uint64_t file) const;

 private:
  using Lengths = std::map<uint64_t, uint64_t>;

  void insert(Range places, Batch& batch);
  Lengths::iterator erase(Lengths::iterator range, Batch& batch);

  // From place to length, and the same as pairs of length and place.
  Lengths byPlace_;
  std::set<std::pair<uint64_t, uint64_t>> byLength_;
  std::map<uint64_t, uint64_t> bytesByFile_;
  uint64_t bytes_ = 0;
};

}  // namespace abacus::store
