#pragma once

#include "rpc/task/disk.h"

namespace abacus::replica {

constexpr uint32_t kJournalVersion = 1;
// A piece has this many bytes of changes at most, unless it has only one.
constexpr size_t kPieceBytes = 512 * kKiB;

// Part of a group of changes to the catalog, as the journal and a backup hold it. A group counts
// only if all its pieces are there.
struct Piece {
  bool first = false;
  bool last = false;
  std::vector<Batch::Change> changes;
};

// About what the change takes in a piece.
size_t bytesOf(const Batch::Change& change);
// A byte for the version, then a zstd frame with a checksum.
std::string packPiece(const Piece& piece);
// ENOTSUP for a newer version, and EIO if it is damaged.
Result<Piece> unpackPiece(std::string_view packed);
std::vector<std::string> packGroup(const Batch& group);

}  // namespace abacus::replica
