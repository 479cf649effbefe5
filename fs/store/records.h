#pragma once

#include <optional>
#include <string>

#include "rpc/task/key.h"
#include "volume/protocol/store.h"

// What a store keeps in its index.
namespace abacus::store {

constexpr uint32_t kStoreFormat = 1;

// The first letter of each key, and what follows it.
constexpr char kStoreFormatKey = 'F';  // -> kStoreFormat
constexpr char kInlineBytesKey = 'N';  // -> the total length of the blocks in the index
constexpr char kUnitKey = 'u';         // stripe -> UnitRecord
constexpr char kPendingKey = 'p';      // stripe -> Pending
constexpr char kBlockKey = 'b';        // stripe, 2 * number + place -> the block's bytes
constexpr char kExtentFileKey = 'x';   // file -> ExtentFileRecord
constexpr char kFreeKey = 'f';         // place -> a length to give back to the disk

inline std::string stripeKey(char kind, const StripeId& id) {
  return makeKey(kind, id.inode, id.generation, id.number);
}

inline StripeId stripeInKey(std::string_view key) {
  return {keyNumber<InodeId>(key, 0), keyNumber(key, 1), keyNumber(key, 2)};
}

struct ExtentFileRecord {
  // How much of the file was ever handed out, and how much of that is still in use.
  uint64_t end = 0;
  uint64_t heldBytes = 0;
};

struct Block {
  // 0 or 1 in the index, where a block's old and new forms take turns. Otherwise an extent file's
  // number in the upper half and an offset in the lower.
  uint64_t place = 0;
  // CRC32C.
  uint32_t checksum = 0;
  uint16_t number = 0;
  // The rest of the block is zeros. In a Pending, 0 makes the block a hole.
  uint16_t length = 0;

  bool inIndex() const { return place <= 1; }
  uint64_t offset() const { return uint64_t{number} * kBlockBytes; }
};

struct UnitRecord {
  Timestamp version;
  // Ascending.
  std::vector<Block> blocks;
  // Absent until the first commit. It lets the store have a damaged unit repaired.
  std::optional<Layout> layout;
  // The latest write that was committed without this store.
  std::optional<Timestamp> missed;
  // It has promised to prepare nothing up to this.
  std::optional<Timestamp> promised;
  bool occupied = false;
  // An earlier record was unreadable, and the unit has not been replaced since.
  bool damaged = false;

  bool stale() const { return missed && *missed > version; }
};

// A write that is prepared, and not yet committed or aborted.
struct Pending {
  Timestamp stamp;
  Timestamp base;
  Layout layout;
  // The ones that it changes, ascending.
  std::vector<Block> blocks;
  bool replaces = false;
  bool vacant = false;
};

}  // namespace abacus::store
