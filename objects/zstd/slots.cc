#include "objects/zstd/slots.h"

#include <endian.h>
#include <zstd.h>

#include <cstring>
#include <memory>

#include "rpc/task/text.h"

namespace abacus::zstd {
namespace {

constexpr uint8_t kSlotVersion = 1;
constexpr int kLevel = 3;

enum class Method : uint8_t { kStored, kZstd };

struct [[gnu::packed]] SlotHeader {
  uint8_t version = 0;
  Method method = Method::kStored;
  uint32_t blockLength = 0;
  uint32_t storedLength = 0;
};

// Each thread keeps its working memory, since setting it up costs as much as a block does.
ZSTD_CCtx* compressor() {
  thread_local const std::unique_ptr<ZSTD_CCtx, size_t (*)(ZSTD_CCtx*)> kContext(ZSTD_createCCtx(),
                                                                                 ZSTD_freeCCtx);
  return kContext.get();
}

ZSTD_DCtx* decompressor() {
  thread_local const std::unique_ptr<ZSTD_DCtx, size_t (*)(ZSTD_DCtx*)> kContext(ZSTD_createDCtx(),
                                                                                 ZSTD_freeDCtx);
  return kContext.get();
}

Chain slotOf(Method method, size_t blockLength, const Bytes& stored) {
  const SlotHeader header{kSlotVersion, method, htole32(blockLength), htole32(stored.size())};
  Chain slot(Bytes::copyOf({reinterpret_cast<const char*>(&header), sizeof header}));
  slot.append(stored);
  return slot;
}

Chain packBlock(const Bytes& block) {
  Bytes frame = Bytes::allocate(block.size());
  const size_t size = ZSTD_compressCCtx(compressor(), frame.writable(), frame.size(), block.data(),
                                        block.size(), kLevel);
  // It fails when the frame would be the larger.
  if (ZSTD_isError(size) != 0) return slotOf(Method::kStored, block.size(), block);
  return slotOf(Method::kZstd, block.size(), Bytes::copyOf(frame.view().substr(0, size)));
}

Result<Bytes> unpackBlock(const Chain& slot, uint64_t mostBytes) {
  SlotHeader header;
  slot.slice(0, sizeof header).copyTo(reinterpret_cast<char*>(&header));
  if (header.version == 0) return Bytes();
  if (header.version > kSlotVersion) {
    return Error{EIO, concat("a compressed block has format version ", header.version,
                             ", and this program reads up to ", kSlotVersion, "; upgrade abacus")};
  }
  const Error malformed{EIO, "a compressed block is malformed"};
  const size_t length = le32toh(header.blockLength);
  const Bytes stored = slot.slice(sizeof header, le32toh(header.storedLength)).flatten();
  if (length > mostBytes) return malformed;
  if (header.method == Method::kStored && stored.size() == length) return stored;
  if (header.method != Method::kZstd) return malformed;
  Bytes block = Bytes::allocate(length);
  const size_t size =
      ZSTD_decompressDCtx(decompressor(), block.writable(), length, stored.data(), stored.size());
  if (size != length) return malformed;
  return block;
}

// The numbers of the cells of that size that the data touches, ascending.
std::vector<uint64_t> cellsTouched(const store::Sparse& data, uint64_t cellBytes) {
  std::vector<uint64_t> cells;
  for (const Extent& extent : data) {
    uint64_t cell = std::max(extent.offset / cellBytes, cells.empty() ? 0 : cells.back() + 1);
    for (; cell * cellBytes < extent.end(); ++cell) cells.push_back(cell);
  }
  return cells;
}

}  // namespace

Range slotsOf(const Layout& layout, Range range) {
  if (!layout.compressed) return range;
  const uint64_t first = range.offset / blockBytes(layout);
  const uint64_t end = range.length == 0 ? first : (range.end() - 1) / blockBytes(layout) + 1;
  return {first * layout.unitBytes, (end - first) * layout.unitBytes};
}

Result<store::Sparse> unpack(const Layout& layout, const store::Sparse& slots, Range range) {
  if (!layout.compressed) return slots;
  store::Sparse data;
  const store::Sparse needed = store::clip(slots, slotsOf(layout, range));
  for (const uint64_t number : cellsTouched(needed, layout.unitBytes)) {
    const Chain slot = store::fill(needed, {number * layout.unitBytes, layout.unitBytes});
    const Bytes block = TRY(unpackBlock(slot, blockBytes(layout)));
    if (!block.empty()) data.push_back({number * blockBytes(layout), block});
  }
  data = store::clip(data, range);
  // A small part would keep the whole block in a cache that counts only the part.
  for (Extent& part : data) {
    if (part.data.size() < blockBytes(layout) / 2) part.data = Bytes::copyOf(part.data.toString());
  }
  return data;
}

store::Sparse pack(const Layout& layout, const store::Sparse& data) {
  if (!layout.compressed) return data;
  store::Sparse slots;
  for (const uint64_t number : cellsTouched(data, blockBytes(layout))) {
    const Range whole{number * blockBytes(layout), blockBytes(layout)};
    const store::Sparse parts = store::clip(data, whole);
    if (parts.empty()) continue;
    Bytes block = store::fill(parts, {whole.offset, parts.back().end() - whole.offset}).flatten();
    block = block.slice(0, block.view().find_last_not_of('\0') + 1);
    if (!block.empty()) slots.push_back({number * layout.unitBytes, packBlock(block)});
  }
  return slots;
}

Chain emptySlot() { return slotOf(Method::kStored, 0, {}); }

}  // namespace abacus::zstd
