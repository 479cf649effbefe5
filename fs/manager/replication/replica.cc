#include "fs/manager/replication/replica.h"

#include "fs/manager/records.h"
#include "fs/manager/replication/state.h"
#include "rpc/task/wait.h"

namespace abacus::replica {

constexpr size_t kClearedAtOnce = 4096;

Result<std::optional<Position>> positionIn(Index& index) {
  return catalog::load<Position>(index, makeKey(catalog::kPositionKey));
}

Status Replica::follow(const std::string& entry) {
  Result<Piece> piece = unpackPiece(entry);
  if (!piece)
    return Error{piece.code(), "cannot follow the journal in etcd: " + piece.error().describe()};
  // A manager that lost its term may have left a group unfinished.
  if (piece->first) incomplete_ = {};
  for (Batch::Change& change : piece->changes) incomplete_.changes.push_back(std::move(change));
  cursor_ = offsetAfter(cursor_, entry);
  if (piece->last) advance(std::exchange(incomplete_, {}), cursor_);
  return Done{};
}

void Replica::advance(Batch group, uint64_t offset) {
  incomplete_ = {};
  position_.offset = cursor_ = offset;
  group.put(makeKey(catalog::kPositionKey), encodeRecord(position_));
  index_.write(group);
}

Task<> Replica::persist() {
  const Position covered = position_;
  if (covered.lineage == 0 || durableOffset_ == covered.offset) co_return;
  co_await index_.sync();
  if (position_.lineage == covered.lineage)
    durableOffset_ = std::max(durableOffset_.value_or(0), covered.offset);
}

Task<> Replica::setPosition(Position position) {
  position_ = position;
  durableOffset_.reset();
  advance({}, position.offset);
  co_await index_.sync();
}

Task<Status> Replica::clear() {
  co_await setPosition({});
  for (std::string from;;) {
    Batch batch;
    CO_TRY(index_.scan("", from, [&](std::string_view key, std::string_view /*value*/) {
      if (key != makeKey(catalog::kPositionKey)) batch.erase(std::string(key));
      return batch.changes.size() < kClearedAtOnce;
    }));
    if (batch.changes.empty()) co_return Done{};
    from = batch.changes.back().key;
    index_.write(batch);
    co_await yield();
  }
}

}  // namespace abacus::replica
