#include "objects/nearby/entry.h"

#include <cstring>

namespace abacus::nearby {
namespace {

struct EntryHeader {
  // Of the rest of the header, and the blocks' checksums.
  uint32_t checksum = 0;
  uint16_t firstBlock = 0;
  uint16_t blocks = 0;
  InodeId inode{};
  uint64_t generation = 0;
  uint64_t stripe = 0;
  uint64_t micros = 0;
  SessionId writer{};
  uint32_t storedBytes = 0;
};
static_assert(sizeof(EntryHeader) == 48);

Task<Result<Bytes>> readBytes(File& file, uint64_t position, uint64_t length) {
  constexpr uint64_t kLeastBulkBytes = 128 * kKiB;
  return length < kLeastBulkBytes ? file.read(position, length) : file.readOnce(position, length);
}

uint32_t checksumOfHead(const Bytes& head) {
  return checksumOf(head.view().substr(sizeof EntryHeader::checksum));
}

}  // namespace

uint64_t entryHeadBytes(uint64_t blocks) { return sizeof(EntryHeader) + blocks * sizeof(uint32_t); }

Chain entryOf(const Piece& piece) {
  const auto& [stripe, version, range] = piece.id;
  const std::vector<uint32_t> checksums = checksumsOf(piece);
  const EntryHeader header{0,
                           static_cast<uint16_t>(range.offset / kBlockBytes),
                           static_cast<uint16_t>(checksums.size()),
                           stripe.inode,
                           stripe.generation,
                           stripe.number,
                           version.micros,
                           version.writer,
                           static_cast<uint32_t>(piece.data.size())};
  Bytes head = Bytes::allocate(entryHeadBytes(checksums.size()));
  std::memcpy(head.writable(), &header, sizeof header);
  std::memcpy(head.writable() + sizeof header, checksums.data(), head.size() - sizeof header);
  const uint32_t checksum = checksumOfHead(head);
  std::memcpy(head.writable(), &checksum, sizeof checksum);
  Chain entry(std::move(head));
  entry.append(piece.data);
  return entry;
}

Task<Result<Piece>> readEntry(File& file, uint64_t position, Slot slot, Range range) {
  const Error damaged{EBADMSG, "an entry is damaged"};
  const uint64_t headBytes = entryHeadBytes(slot.blocks);
  const uint64_t skipped = range.offset - slot.range().offset;
  const Bytes start =
      CO_TRY(co_await readBytes(file, position, headBytes + (skipped == 0 ? range.length : 0)));
  if (start.size() < headBytes) co_return damaged;
  EntryHeader header;
  std::memcpy(&header, start.data(), sizeof header);
  if (header.checksum != checksumOfHead(start.slice(0, headBytes)) ||
      header.firstBlock != slot.firstBlock || header.blocks != slot.blocks) {
    co_return damaged;
  }

  const uint64_t stored =
      std::min(header.storedBytes - std::min<uint64_t>(header.storedBytes, skipped), range.length);
  Bytes data = start.slice(headBytes, stored);
  if (skipped != 0 && stored != 0)
    data = CO_TRY(co_await readBytes(file, position + headBytes + skipped, stored));
  // A small part would keep the whole buffer in a cache that counts only the part.
  if (data.size() < start.size() / 2) data = Bytes::copyOf(data.view());
  std::vector<uint32_t> checksums(range.length / kBlockBytes);
  std::memcpy(checksums.data(), start.data() + entryHeadBytes(skipped / kBlockBytes),
              checksums.size() * sizeof(uint32_t));
  Piece piece{
      {{header.inode, header.generation, header.stripe}, {header.micros, header.writer}, range},
      std::move(data)};
  if (!matches(piece, checksums)) co_return damaged;
  co_return std::move(piece);
}

}  // namespace abacus::nearby
