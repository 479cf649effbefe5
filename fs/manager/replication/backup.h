#pragma once

#include <functional>

#include "fs/manager/replication/piece.h"

// A backup of the catalog is a line "AbacusFS catalog 1 VOLUME", and then the pieces of one group,
// each after its length in four bytes, least significant first.
namespace abacus::replica {

std::string backupHeading(const std::string& volume);
std::string backupFrame(const Piece& piece);

class BackupReader {
 public:
  // `read` gives as many bytes as it is asked for, and fewer only at the end.
  explicit BackupReader(std::function<Result<std::string>(size_t)> read) : read_(std::move(read)) {}

  // Reads the first line, and gives the volume's id. It must be called before restoreInto().
  Result<std::string> readHeading();
  // Writes it all to an empty index. EIO if it is damaged or cut short.
  Task<Status> restoreInto(Index& index);

 private:
  Result<Piece> readPiece();

  std::function<Result<std::string>(size_t)> read_;
};

// Marks a copy of the catalog as restored. The manager that opens it follows no journal in etcd,
// and ends the sessions that it lists.
Task<Status> markRestored(Index& index);

}  // namespace abacus::replica
