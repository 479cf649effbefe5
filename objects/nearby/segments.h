#pragma once

#include <memory>
#include <optional>
#include <set>

#include "objects/nearby/geometry.h"
#include "rpc/task/disk.h"
#include "rpc/task/environment.h"
#include "rpc/task/wait.h"

namespace abacus::nearby {

// The table of a disk cache's segments, which are filled one after another and dropped whole.
//
// A segment is proven once enough of it has been read again. Those that are not go first, oldest
// first, for as long as they are a quarter of all. So a scan only ever displaces that quarter.
class Segments {
 public:
  Segments(const Geometry& geometry, std::shared_ptr<File> file, Random& random)
      : geometry_(geometry), file_(std::move(file)), random_(random), records_(geometry.segments) {}

  Task<Status> load();
  // Writes the part of the table that has changed.
  Task<Status> save();
  bool changed() const { return !changedPages_.empty(); }

  // 0 for a segment that is free, or that does not exist.
  uint32_t serialOf(uint64_t segment) const {
    return segment < records_.size() ? records_[segment].serial : 0;
  }
  uint64_t filledBytes(uint64_t segment) const { return records_[segment].filledBytes; }
  uint64_t usedBytes() const;

  std::optional<uint64_t> findFree() const;
  // The one to drop next, other than those that are `busy`.
  std::optional<uint64_t> findVictim(const std::multiset<uint64_t>& busy) const;
  // Empties it under a new serial number.
  void begin(uint64_t segment);
  void release(uint64_t segment) { change(segment) = {}; }
  void noteFilled(uint64_t segment, uint64_t bytes) { change(segment).filledBytes += bytes; }
  void noteRead(uint64_t segment, uint64_t bytes);

 private:
  struct Record {
    // Random, so that no slot which outlived a crash can name a later use of the segment.
    uint32_t serial = 0;
    uint32_t filledBytes = 0;
    uint32_t rereadBytes = 0;
    // The value of `clock_` when it was begun or, if it is proven, last read.
    uint32_t usedAt = 0;

    bool proven() const { return rereadBytes > filledBytes / 16; }
  };
  static_assert(sizeof(Record) == Geometry::kSegmentRecordBytes);
  static constexpr uint64_t kPageRecords = Geometry::kPageBytes / sizeof(Record);

  Record& change(uint64_t segment);

  const Geometry geometry_;
  const std::shared_ptr<File> file_;
  Random& random_;
  std::vector<Record> records_;
  std::set<uint64_t> changedPages_;
  // Rises whenever a segment is begun, or a proven one other than the last is read.
  uint32_t clock_ = 0;
  Semaphore saving_;
};

}  // namespace abacus::nearby
