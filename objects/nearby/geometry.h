#pragma once

#include <algorithm>
#include <bit>

#include "rpc/task/bytes.h"

namespace abacus::nearby {

constexpr uint64_t kLeastCacheBytes = 16 * kMiB;
constexpr uint64_t kMostCacheBytes = 8192 * kGiB;

// How a disk cache of some size divides its two files. See docs/caches.md.
struct Geometry {
  static constexpr uint64_t kPageBytes = 4 * kKiB;
  // A slot has 16 bits for its segment, and as many for its place there.
  static constexpr uint64_t kMostSegments = 1 << 16;
  static constexpr uint64_t kSegmentRecordBytes = 16;

  // There is a slot for each block that would fit.
  explicit Geometry(uint64_t sizeBytes)
      : buckets(std::max<uint64_t>(sizeBytes / kMiB, 1)),
        segmentBytes(std::max(std::bit_floor(std::clamp(sizeBytes / 64, 256 * kKiB, 4 * kMiB)),
                              std::bit_ceil(sizeBytes / kMostSegments + 1))),
        tablePages(sizeBytes / segmentBytes * kSegmentRecordBytes / kPageBytes + 1),
        segments((sizeBytes - bucketAt(buckets)) / segmentBytes) {}

  static uint64_t tableAt() { return kPageBytes; }
  uint64_t bucketAt(uint64_t number) const { return (1 + tablePages + number) * kPageBytes; }
  // Entries start at multiples of this.
  uint64_t grainBytes() const { return segmentBytes >> 16; }

  const uint64_t buckets;
  const uint64_t segmentBytes;
  const uint64_t tablePages;
  const uint64_t segments;
};

}  // namespace abacus::nearby
