#include "fs/store/places.h"

#include "rpc/wire/codec.h"

namespace abacus::store {
namespace {

// A damaged record of a unit is not counted out again, so a count can be too high, but never wraps.
uint64_t plus(uint64_t count, int64_t change) {
  return change >= 0 ? count + change : count - std::min<uint64_t>(count, -change);
}

}  // namespace

Status Places::start() {
  bool sound = true;
  TRY(index_.scan(makeKey(kPlaceKey), "", [&](std::string_view key, std::string_view value) {
    const Result<PlaceRecord> record = decodeRecord<PlaceRecord>(value);
    sound = record.ok();
    if (sound) places_[keyNumber<GroupId>(key, 0)] = *record;
    return sound;
  }));
  if (!sound) return Error{EIO, "the store's record of a group is damaged"};
  return Done{};
}

PlaceRecord Places::of(GroupId group) const {
  const auto found = places_.find(group);
  return found != places_.end() ? found->second : PlaceRecord{};
}

void Places::set(GroupId group, PlaceState state, uint8_t place, uint64_t since) {
  places_[group].place = place;
  places_[group].since = since;
  setState(group, state);
}

void Places::setState(GroupId group, PlaceState state) {
  PlaceRecord& record = places_[group];
  record.state = state;
  if (state == PlaceState::kLeft) record.units = record.bytes = 0;
  Batch batch;
  batch.put(makeKey(kPlaceKey, group), encodeRecord(record));
  index_.write(batch);
}

void Places::found(GroupId group, uint8_t place) {
  places_[group].state = PlaceState::kComplete;
  places_[group].place = place;
}

void Places::recordIfEmpty(GroupId group, Batch& batch) const {
  const auto found = places_.find(group);
  if (found != places_.end() && found->second.units == 0)
    batch.put(makeKey(kPlaceKey, group), encodeRecord(found->second));
}

void Places::count(GroupId group, int64_t units, int64_t bytes, Batch& batch) {
  if (group == GroupId{} || (units == 0 && bytes == 0)) return;
  PlaceRecord& record = places_[group];
  record.units = plus(record.units, units);
  record.bytes = plus(record.bytes, bytes);
  batch.put(makeKey(kPlaceKey, group), encodeRecord(record));
}

std::vector<GroupShare> Places::shares() const {
  std::vector<GroupShare> shares;
  for (const auto& [group, record] : places_) {
    const bool complete = record.state == PlaceState::kComplete;
    if (record.state == PlaceState::kFilling || (complete && (record.units | record.since) != 0))
      shares.push_back({group, record.place, record.since, complete, record.units, record.bytes});
  }
  return shares;
}

}  // namespace abacus::store
