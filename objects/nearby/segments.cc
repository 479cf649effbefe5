#include "objects/nearby/segments.h"

#include <array>
#include <cstring>

namespace abacus::nearby {

Task<Status> Segments::load() {
  const Bytes table =
      CO_TRY(co_await file_->read(Geometry::tableAt(), records_.size() * sizeof(Record)));
  if (!table.empty()) std::memcpy(records_.data(), table.data(), table.size());
  for (Record& record : records_) {
    if (record.serial == 0) record = {};
    record.filledBytes = std::min<uint64_t>(record.filledBytes, geometry_.segmentBytes);
    clock_ = std::max(clock_, record.usedAt);
  }
  co_return Done{};
}

Task<Status> Segments::save() {
  const auto turn = co_await saving_.acquire();
  const std::set<uint64_t> pages = std::exchange(changedPages_, {});
  for (const uint64_t page : pages) {
    const uint64_t count = std::min(kPageRecords, records_.size() - page * kPageRecords);
    const Bytes bytes = Bytes::copyOf(
        {reinterpret_cast<const char*>(&records_[page * kPageRecords]), count * sizeof(Record)});
    CO_TRY(co_await file_->write(Geometry::tableAt() + page * Geometry::kPageBytes, bytes));
  }
  co_return Done{};
}

Segments::Record& Segments::change(uint64_t segment) {
  changedPages_.insert(segment / kPageRecords);
  return records_[segment];
}

uint64_t Segments::usedBytes() const {
  uint64_t bytes = 0;
  for (const Record& record : records_) bytes += record.filledBytes;
  return bytes;
}

std::optional<uint64_t> Segments::findFree() const {
  for (uint64_t segment = 0; segment < records_.size(); ++segment) {
    if (records_[segment].serial == 0) return segment;
  }
  return std::nullopt;
}

std::optional<uint64_t> Segments::findVictim(const std::multiset<uint64_t>& busy) const {
  // For those that are not proven, and those that are. Ages stay right when the clock wraps.
  std::array<std::optional<uint64_t>, 2> oldest;
  std::array<uint64_t, 2> count{};
  const auto ageOf = [this](uint64_t segment) { return clock_ - records_[segment].usedAt; };
  for (uint64_t segment = 0; segment < records_.size(); ++segment) {
    if (records_[segment].serial == 0) continue;
    const size_t kind = records_[segment].proven() ? 1 : 0;
    ++count[kind];
    if ((!oldest[kind] || ageOf(segment) > ageOf(*oldest[kind])) && !busy.contains(segment))
      oldest[kind] = segment;
  }
  const size_t first = 3 * count[0] >= count[1] ? 0 : 1;
  return oldest[first] ? oldest[first] : oldest[1 - first];
}

void Segments::begin(uint64_t segment) {
  change(segment) = {.serial = static_cast<uint32_t>(1 + random_.below(UINT32_MAX)),
                     .usedAt = ++clock_};
}

void Segments::noteRead(uint64_t segment, uint64_t bytes) {
  Record& record = change(segment);
  record.rereadBytes = std::min(record.rereadBytes + bytes, geometry_.segmentBytes);
  if (record.proven() && record.usedAt != clock_) record.usedAt = ++clock_;
}

}  // namespace abacus::nearby
