#pragma once

#include <algorithm>

#include "objects/cache/protocol.h"

namespace abacus::cache {

// How far a change would make a file of that size grow.
inline uint64_t growthOf(const file::Write& request, uint64_t size) {
  if (request.withinSize || request.data.empty()) return 0;
  const uint64_t start = std::min(request.append ? size : request.offset, kMaxFileBytes);
  return std::max(start + request.data.size(), size) - size;
}
inline uint64_t growthOf(const file::Resize& request, uint64_t size) {
  return std::max(request.size, size) - size;
}
inline uint64_t growthOf(const file::Allocate& request, uint64_t size) {
  return request.keepSize ? 0 : std::max(request.range.end(), size) - size;
}
inline uint64_t growthOf(const file::Redo& request, uint64_t size) {
  return request.extents.empty() ? 0 : std::max(request.extents.back().end(), size) - size;
}

}  // namespace abacus::cache
