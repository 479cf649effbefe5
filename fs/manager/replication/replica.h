#pragma once

#include "fs/manager/replication/piece.h"

namespace abacus::replica {

// How far a copy of the catalog has followed the journal. It is saved in the catalog's index, in
// the same batch as the changes that it counts.
struct Position {
  // The journal's Start::lineage, or 0 while the index is not a whole copy.
  uint64_t lineage = 0;
  uint64_t offset = 0;
  // This is the catalog that the journal is to start from, and etcd may not have heard of it yet.
  bool founding = false;
};

// Nothing if the catalog has never been on etcd.
Result<std::optional<Position>> positionIn(Index& index);

// One candidate's copy of the catalog. It holds only what etcd has committed, so it never has
// anything to take back.
class Replica {
 public:
  Replica(Index& index, Position position)
      : index_(index), position_(position), cursor_(position.offset) {}

  Index& index() const { return index_; }
  const Position& position() const { return position_; }
  // The offset of the next entry. It is past the position while a group is incomplete.
  uint64_t cursor() const { return cursor_; }
  // The offset up to which persist() has made the copy durable. Nothing unless the copy is whole.
  std::optional<uint64_t> durableOffset() const { return durableOffset_; }

  // Applies the journal's entry at the cursor, or holds it until its group is complete.
  Status follow(const std::string& entry);
  // Applies a whole group of changes, whose last entry ends at `offset`.
  void advance(Batch group, uint64_t offset);
  Task<> persist();
  Task<> setPosition(Position position);
  // Erases the whole index. It is first marked as no copy, in case of a crash midway.
  Task<Status> clear();

 private:
  Index& index_;
  Position position_;
  uint64_t cursor_;
  std::optional<uint64_t> durableOffset_;
  Batch incomplete_;
};

}  // namespace abacus::replica
