#include "fs/manager/replication/piece.h"

#include <zstd.h>

#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

namespace abacus::replica {

constexpr size_t kMostUnpackedBytes = 8 * kPieceBytes;

size_t bytesOf(const Batch::Change& change) {
  constexpr size_t kFramingBytes = 16;
  return kFramingBytes + change.key.size() + (change.value ? change.value->size() : 0);
}

std::string packPiece(const Piece& piece) {
  const std::string plain = encodeRecord(piece);
  const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(),
                                                                     ZSTD_freeCCtx);
  require(context != nullptr, "zstd is out of memory");
  ZSTD_CCtx_setParameter(context.get(), ZSTD_c_compressionLevel, 1);
  ZSTD_CCtx_setParameter(context.get(), ZSTD_c_checksumFlag, 1);
  std::string packed(1 + ZSTD_compressBound(plain.size()), static_cast<char>(kJournalVersion));
  const size_t size =
      ZSTD_compress2(context.get(), &packed[1], packed.size() - 1, plain.data(), plain.size());
  require(ZSTD_isError(size) == 0, "zstd failed to compress");
  packed.resize(1 + size);
  return packed;
}

Result<Piece> unpackPiece(std::string_view packed) {
  const Error damaged{EIO, "a record is damaged"};
  if (packed.empty()) return damaged;
  if (const auto version = static_cast<uint8_t>(packed[0]); version != kJournalVersion) {
    return Error{ENOTSUP, concat("a record has format ", version, " and this program reads format ",
                                 kJournalVersion, "; upgrade abacus")};
  }
  packed.remove_prefix(1);
  const uint64_t size = ZSTD_getFrameContentSize(packed.data(), packed.size());
  if (size > kMostUnpackedBytes) return damaged;
  Bytes plain = Bytes::allocate(size);
  if (ZSTD_decompress(plain.writable(), size, packed.data(), packed.size()) != size) return damaged;
  Result<Piece> piece = decode<Piece>(plain);
  if (!piece) return damaged;
  return piece;
}

std::vector<std::string> packGroup(const Batch& group) {
  std::vector<std::string> packed;
  Piece piece{.first = true};
  size_t bytes = 0;
  for (const Batch::Change& change : group.changes) {
    if (bytes != 0 && bytes + bytesOf(change) > kPieceBytes) {
      packed.push_back(packPiece(std::exchange(piece, {})));
      bytes = 0;
    }
    bytes += bytesOf(change);
    piece.changes.push_back(change);
  }
  piece.last = true;
  packed.push_back(packPiece(piece));
  return packed;
}

}  // namespace abacus::replica
