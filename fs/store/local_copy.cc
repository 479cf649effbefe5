#include "fs/store/local_copy.h"

#include <algorithm>

namespace abacus::store {
namespace {

Bytes sumOf(const Sparse& old, const Extent& delta) {
  const Range range{delta.offset, delta.data.size()};
  Bytes sum = Bytes::allocate(range.length);
  fill(clip(old, range), range).copyTo(sum.writable());
  const Bytes added = delta.data.flatten();
  std::transform(added.data(), added.data() + added.size(), sum.data(), sum.writable(),
                 std::bit_xor<>());
  return sum;
}

}  // namespace

void applyToCopy(Prepare& request, const Sparse& bytes, bool occupied) {
  if (request.patch == Patch::kXor) {
    for (Extent& extent : request.extents) extent.data = sumOf(bytes, extent);
  }
  request.extents = overlay(bytes, request.extents);
  request.patch = Patch::kReplace;
  request.vacant = request.vacant && !occupied;
  request.source.reset();
}

}  // namespace abacus::store
