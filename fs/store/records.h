#pragma once

#include <algorithm>
#include <optional>
#include <string>

#include "rpc/task/key.h"
#include "volume/protocol/store.h"

// What a store keeps in its index.
namespace abacus::store {

// The newest. A store has format 1 until its volume has groups.
constexpr uint32_t kStoreFormat = 2;

// The first letter of each key, and what follows it.
constexpr char kStoreFormatKey = 'F';  // -> the store's format
constexpr char kInlineBytesKey = 'N';  // -> the total length of the blocks in the index
constexpr char kMarksKey = 'K';        // -> the server's MarksRecord
constexpr char kScrubKey = 'S';        // -> the server's ScrubRecord
constexpr char kUnitKey = 'u';         // stripe -> UnitRecord
constexpr char kPendingKey = 'p';      // stripe -> Pending
constexpr char kBlockKey = 'b';        // stripe, 2 * number + place -> the block's bytes
constexpr char kExtentFileKey = 'x';   // file -> ExtentFileRecord
constexpr char kPlaceKey = 'G';        // group -> PlaceRecord
constexpr char kGroupedKey = 'g';      // group, stripe -> nothing: the unit belongs to that group
constexpr char kFreeKey = 'f';         // place -> a length to give back to the disk
constexpr char kFreedKey = 'd';  // content, first and end stripe -> nothing: they were deleted

inline std::string stripeKey(char kind, const StripeId& id) {
  return makeKey(kind, id.inode, id.generation, id.number);
}

inline StripeId stripeInKey(std::string_view key) {
  return {keyNumber<InodeId>(key, 0), keyNumber(key, 1), keyNumber(key, 2)};
}

inline std::string groupedKey(GroupId group, const StripeId& id) {
  return makeKey(kGroupedKey, group, id.inode, id.generation, id.number);
}

enum class PlaceState : uint8_t {
  // The store has not been told that it has a place. It may have heard of missed writes.
  kNone,
  // A unit without a record is a hole.
  kComplete,
  kFilling,
  // It is deleting units that it got for an earlier place.
  kClearing,
  // It has deleted them.
  kLeft,
};
constexpr PlaceState lastOf(PlaceState) { return PlaceState::kLeft; }

// What a store has of one group. A place that it has had from the start needs no record until it
// has a unit.
struct PlaceRecord {
  PlaceState state{};
  // These two say which place the units are of, as in GroupShare.
  uint8_t place = 0;
  uint64_t since = 0;
  uint64_t units = 0;
  uint64_t bytes = 0;
};

struct ExtentFileRecord {
  // How much of the file was ever handed out, and how much of that is still in use.
  uint64_t end = 0;
  uint64_t heldBytes = 0;
};

// A place names a byte of an extent file: the file's number, from 1, and an offset in it.
constexpr uint64_t kExtentFileBytes = kGiB;
inline uint64_t placeOf(uint64_t file, uint64_t offset) { return (file << 32) + offset; }
inline uint64_t fileOf(uint64_t place) { return place >> 32; }
inline uint64_t offsetOf(uint64_t place) { return place & UINT32_MAX; }

struct Block {
  // A place in an extent file, or 0 or 1 for a block in the index. There a block has two keys, so
  // that a pending write can use the one that the committed block does not.
  uint64_t place = 0;
  // CRC32C.
  uint32_t checksum = 0;
  uint16_t number = 0;
  // The rest of the block is zeros. In a Pending, 0 makes the block a hole.
  uint16_t length = 0;

  bool inIndex() const { return place <= 1; }
  uint64_t offset() const { return uint64_t{number} * kBlockBytes; }
};

// Null if the ascending `blocks` lack it.
inline const Block* findBlock(const std::vector<Block>& blocks, uint64_t number) {
  const auto found = std::partition_point(
      blocks.begin(), blocks.end(), [&](const Block& block) { return block.number < number; });
  return found != blocks.end() && found->number == number ? &*found : nullptr;
}

struct UnitRecord {
  Timestamp version;
  // Ascending.
  std::vector<Block> blocks;
  // Absent until the first commit. It lets the store have a damaged unit repaired.
  std::optional<Layout> layout;
  // The latest write that was committed without this store.
  std::optional<Timestamp> missed;
  // The store has promised the ledger to prepare no write with this timestamp or an earlier one.
  std::optional<Timestamp> promised;
  // False if the last write made the whole stripe a hole, and not only this unit.
  bool occupied = false;
  // An earlier record was unreadable, and the unit has not been replaced since.
  bool damaged = false;
  // If there is one, the index has a kGroupedKey for the unit.
  GroupId group{};

  bool stale() const { return missed && *missed > version; }
};

// A write that is prepared, and not yet committed or aborted.
struct Pending {
  Timestamp stamp;
  Timestamp base;
  Layout layout;
  // The blocks that the write changes, ascending.
  std::vector<Block> blocks;
  // The unit's other blocks become holes.
  bool replaces = false;
  // The whole stripe becomes a hole.
  bool vacant = false;
};

}  // namespace abacus::store
