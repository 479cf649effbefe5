#pragma once

#include <algorithm>
#include <cstdint>

#include "volume/content.h"

namespace abacus::cache {

// Recognises one reader going forward through a file, and says what to fetch before it gets there.
struct ReadAhead {
  static constexpr uint64_t kLeastBytes = 256 * kKiB;
  static constexpr uint64_t kMostBytes = 8 * kMiB;

  // Where the stream began, how far it has read, and how far has been asked for.
  uint64_t start = 0;
  uint64_t position = 0;
  uint64_t requested = 0;

  // The window grows with the stream, so a reader that stops early wastes little. `mostBytes`
  // keeps it within a small cache.
  Range advance(Range read, uint64_t mostBytes) {
    // The kernel's own read-ahead may arrive a little out of order.
    const uint64_t slack = position - start >= kLeastBytes ? kMiB : 0;
    const bool continues = read.offset + slack >= position && read.offset <= position + slack;
    if (!continues) start = position = requested = read.offset;
    position = std::max(position, read.end());
    const uint64_t streamed = position - std::min(start, position);
    if (!continues || streamed < 32 * kKiB) return {};

    const uint64_t window = std::min({std::max(2 * streamed, kLeastBytes), kMostBytes, mostBytes});
    const uint64_t step = window >= 4 * kMiB ? kMiB : kLeastBytes;
    const uint64_t from = std::max(requested, position);
    requested = std::max(from, (position + window) / step * step);
    return {from, requested - from};
  }
};

}  // namespace abacus::cache
