#include "fs/store/units.h"

#include <algorithm>

#include "rpc/wire/codec.h"

namespace abacus::store {
namespace {

bool areSound(const std::vector<Block>& blocks) {
  uint64_t end = 0;
  return std::all_of(blocks.begin(), blocks.end(), [&](const Block& block) {
    const bool ascends = block.offset() >= std::exchange(end, block.offset() + kBlockBytes);
    return ascends && end <= kMaxContentBytes && block.length <= kBlockBytes;
  });
}

UnitRecord parseUnit(std::string_view value) {
  Result<UnitRecord> record = decodeRecord<UnitRecord>(value);
  return record && areSound(record->blocks) ? record.take() : UnitRecord{.damaged = true};
}

ListedStripe listingOf(uint64_t number, const UnitRecord& record) {
  return {number, record.version, !record.occupied, record.stale() || record.damaged};
}

}  // namespace

Timestamp Unit::latest() const {
  return std::max({record.version, record.missed.value_or(Timestamp{}),
                   record.promised.value_or(Timestamp{}), pending ? pending->stamp : Timestamp{}});
}

Status Units::start() {
  bool sound = true;
  TRY(index_.scan(makeKey(kPendingKey), "", [&](std::string_view key, std::string_view value) {
    Result<Pending> pending = decodeRecord<Pending>(value);
    sound = pending && areSound(pending->blocks) && validate(pending->layout);
    if (sound) pin(stripeInKey(key))->pending = pending.take();
    return sound;
  }));
  if (!sound) return Error{EIO, "the store's record of a prepared write is damaged"};
  return Done{};
}

Units::Pin Units::pin(const StripeId& id) {
  const auto [entry, added] = table_.try_emplace(id);
  if (added) {
    const auto value = index_.get(stripeKey(kUnitKey, id));
    if (!value) {
      entry->second.record.damaged = true;
    } else if (*value) {
      entry->second.record = parseUnit(**value);
    }
  }
  return {table_, entry};
}

Task<Status> Units::prepare(const Pin& unit, const Prepare& request) {
  Batch batch;
  std::vector<Block> blocks = CO_TRY(co_await blocks_.stage(request, unit->record.blocks, batch));
  unit->pending = Pending{request.stamp,
                          request.base,
                          request.layout,
                          std::move(blocks),
                          request.patch == Patch::kReplace,
                          request.vacant};
  unit->pendingSince = clock_.now();
  batch.put(stripeKey(kPendingKey, unit.id()), encodeRecord(*unit->pending));
  blocks_.write(batch);
  co_return Done{};
}

void Units::commit(const Pin& unit, const Timestamp& stamp) {
  if (!unit->pending || unit->pending->stamp != stamp) return;
  Pending& pending = *unit->pending;
  UnitRecord& record = unit->record;
  std::vector<Block> kept;
  std::vector<Block> replaced;
  auto old = record.blocks.begin();
  const auto passOldBelow = [&](uint32_t number, bool changed) {
    for (; old != record.blocks.end() && old->number < number; ++old) {
      (changed || pending.replaces ? replaced : kept).push_back(*old);
    }
  };
  for (const Block& block : pending.blocks) {
    passOldBelow(block.number, false);
    passOldBelow(block.number + 1, true);
    if (block.length != 0) kept.push_back(block);
  }
  passOldBelow(UINT32_MAX, false);

  record.version = stamp;
  record.blocks = std::move(kept);
  record.layout = std::move(pending.layout);
  record.occupied = !pending.vacant;
  record.damaged = record.damaged && !pending.replaces;
  if (!record.stale()) record.missed.reset();
  if (record.promised && *record.promised <= stamp) record.promised.reset();
  Batch batch;
  blocks_.release(unit.id(), replaced, batch);
  endPending(unit, batch);
  save(unit, std::move(batch));
}

void Units::abort(const Pin& unit, const Timestamp& stamp) {
  if (!unit->pending || unit->pending->stamp != stamp) return;
  Batch batch;
  blocks_.release(unit.id(), unit->pending->blocks, batch);
  endPending(unit, batch);
  blocks_.write(batch);
}

void Units::miss(const Pin& unit, const Timestamp& stamp) {
  UnitRecord& record = unit->record;
  if (stamp <= record.version) return;
  // A pending write that was computed from anything earlier can no longer be right.
  if (unit->pending && unit->pending->stamp != stamp && unit->pending->base < stamp) {
    abort(unit, Timestamp(unit->pending->stamp));
  }
  if (record.missed && stamp <= *record.missed) return;
  record.missed = stamp;
  save(unit);
}

void Units::promiseNotToPrepare(const Pin& unit, const Timestamp& stamp) {
  UnitRecord& record = unit->record;
  if (stamp <= record.version || (record.promised && stamp <= *record.promised)) return;
  record.promised = stamp;
  save(unit);
}

void Units::erase(const Pin& unit) {
  if (unit->pending) abort(unit, Timestamp(unit->pending->stamp));
  Batch batch;
  blocks_.release(unit.id(), unit->record.blocks, batch);
  batch.erase(stripeKey(kUnitKey, unit.id()));
  blocks_.write(batch);
  unit->record = {};
}

void Units::save(const Pin& unit, Batch batch) {
  batch.put(stripeKey(kUnitKey, unit.id()), encodeRecord(unit->record));
  blocks_.write(batch);
}

void Units::endPending(const Pin& unit, Batch& batch) {
  batch.erase(stripeKey(kPendingKey, unit.id()));
  unit->pending.reset();
  unit->pendingEnded.wakeAll();
}

Result<std::vector<ListedStripe>> Units::list(const ContentId& content, uint64_t from,
                                              size_t most) {
  std::map<uint64_t, ListedStripe> found;
  const StripeId first = stripeOf(content, from);
  TRY(index_.scan(makeKey(kUnitKey, content.inode, content.generation), stripeKey(kUnitKey, first),
                  [&](std::string_view key, std::string_view value) {
                    const uint64_t number = stripeInKey(key).number;
                    found[number] = listingOf(number, parseUnit(value));
                    return found.size() < most;
                  }));
  for (auto entry = table_.lower_bound(first);
       entry != table_.end() && entry->first.content() == content; ++entry) {
    const auto& [id, unit] = *entry;
    if (!unit.pending && unit.turn.idle()) continue;
    found[id.number] = listingOf(id.number, unit.record);
    found[id.number].changing = true;
  }
  std::vector<ListedStripe> listed;
  for (const auto& [number, stripe] : found) {
    if (listed.size() < most) listed.push_back(stripe);
  }
  return listed;
}

Result<std::vector<ContentId>> Units::contentsAfter(ContentId after, size_t most) {
  std::vector<ContentId> contents;
  // Each scan ends at a content's second stripe, and the next starts past its last.
  for (bool more = true; more && contents.size() < most;) {
    more = false;
    const std::string from = stripeKey(kUnitKey, stripeOf(after, UINT64_MAX)) + '\0';
    TRY(index_.scan(makeKey(kUnitKey), from, [&](std::string_view key, std::string_view) {
      more = stripeInKey(key).content() == after;
      if (more) return false;
      after = contents.emplace_back(stripeInKey(key).content());
      return contents.size() < most;
    }));
  }
  return contents;
}

}  // namespace abacus::store
