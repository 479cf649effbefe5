#include "fs/manager/replication/backup.h"

#include <cstring>

#include "fs/manager/catalog/catalog.h"
#include "fs/manager/records.h"
#include "fs/manager/replication/replica.h"
#include "rpc/task/text.h"

namespace abacus::replica {

constexpr std::string_view kBackupMagic = "AbacusFS catalog ";
constexpr size_t kMostHeadingBytes = 128;
constexpr uint32_t kMostBackupFrameBytes = 8 * kPieceBytes;

std::string backupHeading(const std::string& volume) {
  return concat(kBackupMagic, kJournalVersion, ' ', volume, '\n');
}

std::string backupFrame(const Piece& piece) {
  const std::string packed = packPiece(piece);
  const auto size = static_cast<uint32_t>(packed.size());
  return std::string(reinterpret_cast<const char*>(&size), sizeof size) + packed;
}

Result<std::string> BackupReader::readHeading() {
  const Error foreign{EINVAL, "it is not a backup of an AbacusFS catalog"};
  std::string line;
  while (!line.ends_with('\n')) {
    const std::string next = TRY(read_(1));
    if (next.empty() || line.size() == kMostHeadingBytes) return foreign;
    line += next;
  }
  line.pop_back();
  const std::vector<std::string> words = split(line, ' ');
  if (!line.starts_with(kBackupMagic) || words.size() < 4) return foreign;
  if (words[2] != concat(kJournalVersion)) {
    return Error{ENOTSUP, concat("it has format ", words[2], " and this program reads format ",
                                 kJournalVersion, "; upgrade abacus")};
  }
  return words[3];
}

Result<Piece> BackupReader::readPiece() {
  const Error cutShort{EIO, "it is cut short"};
  uint32_t size = 0;
  const std::string length = TRY(read_(sizeof size));
  if (length.size() != sizeof size) return cutShort;
  std::memcpy(&size, length.data(), sizeof size);
  if (size > kMostBackupFrameBytes) return Error{EIO, "a record is damaged"};
  const std::string packed = TRY(read_(size));
  if (packed.size() != size) return cutShort;
  return unpackPiece(packed);
}

Task<Status> BackupReader::restoreInto(Index& index) {
  for (bool first = true, last = false; !last; first = false) {
    Piece piece = CO_TRY(readPiece());
    if (piece.first != first) co_return Error{EIO, "its records are out of order"};
    last = piece.last;
    index.write({std::move(piece.changes)});
    co_await index.sync();
  }
  co_return co_await markRestored(index);
}

Task<Status> markRestored(Index& index) {
  const auto format = CO_TRY(catalog::formatOf(index));
  const std::optional<Position> position = CO_TRY(positionIn(index));
  if (!format || (position && position->lineage == 0))
    co_return Error{ENOENT, "it has no whole copy of the catalog"};
  Batch batch;
  batch.erase(makeKey(catalog::kPositionKey));
  batch.put(makeKey(catalog::kRestoredKey), "");
  index.write(batch);
  co_await index.sync();
  co_return Done{};
}

}  // namespace abacus::replica
