#pragma once

#include <array>
#include <functional>
#include <map>
#include <memory>

#include "objects/nearby/geometry.h"
#include "objects/nearby/piece.h"
#include "rpc/task/disk.h"
#include "rpc/task/lru_map.h"
#include "rpc/task/wait.h"

namespace abacus::nearby {

// Where one entry of a disk cache lies. It is only a hint: the entry itself says what it holds.
struct Slot {
  // From the stripe's id.
  uint32_t tag = 0;
  // What the segment's serial number was. 0 in a slot that is not in use.
  uint32_t serial = 0;
  uint16_t segment = 0;
  uint16_t grain = 0;
  uint16_t firstBlock = 0;
  uint16_t blocks = 0;

  Range range() const {
    return {uint64_t{firstBlock} * kBlockBytes, uint64_t{blocks} * kBlockBytes};
  }
  bool operator==(const Slot&) const = default;
};

// A hash table on disk, from stripes to slots. A bucket is a page, and only the latest few are in
// memory, so neither memory nor the time to start depends on the cache's size. A full bucket
// forgets its oldest slot, and one that cannot be read is empty.
class SlotIndex {
 public:
  // `isLive` tells whether a slot's segment still holds its entry.
  SlotIndex(const Geometry& geometry, std::shared_ptr<File> file,
            std::function<bool(const Slot&)> isLive)
      : geometry_(geometry), file_(std::move(file)), isLive_(std::move(isLive)) {}

  // Those that overlap the range, newest first.
  Task<std::vector<Slot>> find(StripeId stripe, Range range);
  // Fills in the tag. It replaces the stripe's slots that lie within it.
  Task<> add(StripeId stripe, Slot slot);
  Task<> remove(StripeId stripe, Slot slot);

  size_t changedBuckets() const { return changed_.size(); }
  // One call at a time.
  Task<Status> save();

 private:
  static constexpr size_t kBucketSlots = Geometry::kPageBytes / sizeof(Slot);
  static constexpr size_t kBucketsInMemory = 1024;

  struct Bucket {
    // Those in use come first, oldest first.
    std::array<Slot, kBucketSlots> slots;
    bool loaded = false;
    Semaphore loading;
  };

  struct Address {
    uint64_t bucket = 0;
    uint32_t tag = 0;
  };

  Address addressOf(const StripeId& stripe) const;
  Task<std::shared_ptr<Bucket>> load(uint64_t number);
  // Returns how many slots are left.
  size_t removeIf(uint64_t number, const std::shared_ptr<Bucket>& bucket,
                  const std::function<bool(const Slot&)>& unwanted);

  const Geometry geometry_;
  const std::shared_ptr<File> file_;
  const std::function<bool(const Slot&)> isLive_;
  LruMap<uint64_t, std::shared_ptr<Bucket>> recent_{kBucketsInMemory};
  std::map<uint64_t, std::shared_ptr<Bucket>> changed_;
  std::map<uint64_t, std::shared_ptr<Bucket>> saving_;
};

}  // namespace abacus::nearby
