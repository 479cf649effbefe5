#include "fs/store/spare_ranges.h"

#include "rpc/wire/codec.h"

namespace abacus::store {

// About 30 MiB of memory.
constexpr size_t kMostSpareRanges = 262144;

bool SpareRanges::add(Range places, Batch& batch) {
  if (places.length == 0) return true;
  const auto after = byPlace_.lower_bound(places.offset);
  const auto before = after == byPlace_.begin() ? byPlace_.end() : std::prev(after);
  const bool joinsAfter = after != byPlace_.end() && after->first == places.end();
  const bool joinsBefore =
      before != byPlace_.end() && before->first + before->second == places.offset;
  if (!joinsAfter && !joinsBefore && byPlace_.size() >= kMostSpareRanges) return false;
  if (joinsAfter) {
    places.length += after->second;
    erase(after, batch);
  }
  if (joinsBefore) {
    places = {before->first, before->second + places.length};
    erase(before, batch);
  }
  insert(places, batch);
  return true;
}

bool SpareRanges::overlaps(Range places) const {
  const auto after = byPlace_.lower_bound(places.end());
  if (places.length == 0 || after == byPlace_.begin()) return false;
  const auto& [place, length] = *std::prev(after);
  return place + length > places.offset;
}

uint64_t SpareRanges::take(uint64_t length, Batch& batch) {
  const auto [found, place] = *byLength_.lower_bound({length, 0});
  erase(byPlace_.find(place), batch);
  if (found > length) insert({place + length, found - length}, batch);
  return place;
}

void SpareRanges::dropFile(uint64_t file, Batch& batch) {
  auto range = byPlace_.lower_bound(placeOf(file, 0));
  while (range != byPlace_.end() && fileOf(range->first) == file) range = erase(range, batch);
  bytesByFile_.erase(file);
}

uint64_t SpareRanges::bytesIn(uint64_t file) const {
  const auto found = bytesByFile_.find(file);
  return found == bytesByFile_.end() ? 0 : found->second;
}

void SpareRanges::insert(Range places, Batch& batch) {
  byPlace_.emplace(places.offset, places.length);
  byLength_.emplace(places.length, places.offset);
  bytesByFile_[fileOf(places.offset)] += places.length;
  bytes_ += places.length;
  batch.put(makeKey(kFreeKey, places.offset), encodeRecord(places.length));
}

SpareRanges::Lengths::iterator SpareRanges::erase(Lengths::iterator range, Batch& batch) {
  const auto [place, length] = *range;
  byLength_.erase({length, place});
  bytesByFile_[fileOf(place)] -= length;
  bytes_ -= length;
  batch.erase(makeKey(kFreeKey, place));
  return byPlace_.erase(range);
}

}  // namespace abacus::store
