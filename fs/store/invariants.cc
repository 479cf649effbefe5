#include "fs/store/invariants.h"

#include "rpc/task/text.h"

namespace abacus::store {
namespace {

Flaw flawInBlocks(const std::vector<Block>& blocks, uint64_t unitBytes) {
  uint64_t end = 0;
  for (const Block& block : blocks) {
    if (block.offset() < end) return "blocks are out of order";
    end = block.offset() + kBlockBytes;
    if (end > unitBytes) return "a block lies outside its unit";
    if (block.length > kBlockBytes) return "a block is too long";
    if (block.inIndex()) continue;
    if (block.length == 0) return "a hole has a place in an extent file";
    if (fileOf(block.place) == 0 || offsetOf(block.place) >= kExtentFileBytes ||
        block.place % kBlockBytes != 0) {
      return "a block's place is in no extent file";
    }
  }
  return nullptr;
}

bool isLayoutOf(const StripeId& id, const Layout& layout) {
  return layout.content == id.content() && validate(layout);
}

}  // namespace

Flaw flawIn(const StripeId& id, const UnitRecord& record) {
  if (record.missed && *record.missed <= record.version)
    return "a unit has missed a write that is older than it";
  if (record.promised && *record.promised <= record.version)
    return "a unit has a promise that is older than it";
  if (record.version == Timestamp{}) {
    const bool empty = record.blocks.empty() && !record.layout && !record.occupied;
    return empty ? nullptr : "a unit that was never written holds something";
  }
  if (!record.layout || !isLayoutOf(id, *record.layout)) return "a unit lacks its content's layout";
  for (const Block& block : record.blocks) {
    if (block.length == 0) return "a unit lists a hole as a block";
  }
  // Not the layout's unit: a writer may name a smaller one than those before it did.
  return flawInBlocks(record.blocks, kMaxContentBytes);
}

Flaw flawIn(const StripeId& id, const Pending& pending, const UnitRecord& record) {
  if (!isLayoutOf(id, pending.layout)) return "a pending write lacks its content's layout";
  if (pending.stamp <= record.version) return "a pending write is no later than its unit";
  if (pending.base > pending.stamp) return "a pending write is earlier than its base";
  if (!pending.replaces && !record.damaged && pending.base != record.version)
    return "a pending write patches another version than its unit's";
  for (const Block& block : pending.blocks) {
    if (block.length == 0 || !block.inIndex()) continue;
    const Block* old = findBlock(record.blocks, block.number);
    if (old != nullptr && old->place == block.place)
      return "a pending write overwrites a block in place";
  }
  return flawInBlocks(pending.blocks, pending.layout.unitBytes);
}

void requireSound(Flaw flaw) {
  if (flaw != nullptr) panic(concat("the store is about to break an invariant: ", flaw));
}

}  // namespace abacus::store
