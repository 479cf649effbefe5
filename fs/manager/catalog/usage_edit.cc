#include "fs/manager/catalog/usage_edit.h"

namespace abacus::catalog {

void UsageEdit::note(InodeId id, const Inode* before, const Inode* after) {
  const InodeId from = before != nullptr ? before->parent : InodeId{};
  const InodeId to = after != nullptr ? after->parent : InodeId{};
  if (before == nullptr && after == nullptr) return;
  if ((after != nullptr ? after : before)->isDirectory()) {
    if (from != to) moves_.push_back({id, from, to});
    return;
  }
  if (before != nullptr && after != nullptr && from == to && amountOf(*before) == amountOf(*after))
    return;
  if (after != nullptr) direct_[to] += Total::of(amountOf(*after));
  if (before != nullptr) direct_[from] -= Total::of(amountOf(*before));
}

UsageEdit::Change& UsageEdit::totalOf(InodeId directory) {
  const auto [found, added] = totals_.try_emplace(directory);
  if (added) {
    // A total that cannot be read starts again from nothing.
    const Result<Total> saved = names_.total(directory);
    if (saved) found->second = {*saved, *saved};
  }
  return found->second;
}

void UsageEdit::spread(InodeId directory, const Total& added) {
  names_.climb(directory, &parents_, [&](InodeId above) {
    totalOf(above).after += added;
    return true;
  });
}

// All the directories that move are cut off before any is put back, so that they never form a loop
// and each takes along exactly what is beneath it at the time.
std::map<InodeId, UsageEdit::Change> UsageEdit::finish() {
  const auto whole = [this](const Move& move) {
    return Total{.files = 1} += totalOf(move.directory).after;
  };
  for (const Move& move : moves_) {
    spread(move.from, Total{} -= whole(move));
    parents_[move.directory] = {};
  }
  for (const Move& move : moves_) {
    parents_[move.directory] = move.to;
    spread(names_.parentOf(move.directory, &parents_), whole(move));
  }
  for (const auto& [directory, change] : direct_) spread(directory, change);
  for (const Move& move : moves_) {
    if (move.to == InodeId{}) totalOf(move.directory).after = {};
  }
  return std::move(totals_);
}

}  // namespace abacus::catalog
