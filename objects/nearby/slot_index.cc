#include "objects/nearby/slot_index.h"

#include <algorithm>
#include <cstring>

#include "objects/cache/ranges.h"
#include "rpc/task/environment.h"
#include "rpc/task/task_group.h"

namespace abacus::nearby {

// Part of the cache's format. Small files that were made together are read together, so the first
// stripes of adjacent inodes share a bucket.
SlotIndex::Address SlotIndex::addressOf(const StripeId& stripe) const {
  constexpr uint64_t kAdjacentInodes = 16;
  const auto inode = static_cast<uint64_t>(stripe.inode);
  uint64_t hash = SeededRandom(SeededRandom(inode).next() ^ stripe.generation).next();
  hash = SeededRandom(hash ^ stripe.number).next();
  const uint64_t home = stripe.number == 0 ? SeededRandom(inode / kAdjacentInodes).next() : hash;
  return {(home >> 32) % geometry_.buckets, static_cast<uint32_t>(hash)};
}

Task<std::shared_ptr<SlotIndex::Bucket>> SlotIndex::load(uint64_t number) {
  std::shared_ptr<Bucket>& known = recent_[number];
  for (const auto* unsaved : {&changed_, &saving_}) {
    if (!known && unsaved->contains(number)) known = unsaved->at(number);
  }
  if (!known) known = std::make_shared<Bucket>();
  std::shared_ptr<Bucket> bucket = known;
  if (bucket->loaded) co_return bucket;
  const auto turn = co_await bucket->loading.acquire();
  if (bucket->loaded) co_return bucket;
  const Result<Bytes> page = co_await file_->read(geometry_.bucketAt(number), Geometry::kPageBytes);
  if (page && page->size() == Geometry::kPageBytes)
    std::memcpy(bucket->slots.data(), page->data(), page->size());
  bucket->loaded = true;
  co_return bucket;
}

Task<std::vector<Slot>> SlotIndex::find(StripeId stripe, Range range) {
  const Address address = addressOf(stripe);
  const std::shared_ptr<Bucket> bucket = co_await load(address.bucket);
  std::vector<Slot> found;
  for (const Slot& slot : bucket->slots) {
    if (slot.serial == 0) break;
    if (slot.tag == address.tag && isLive_(slot) && cache::overlap(slot.range(), range))
      found.push_back(slot);
  }
  std::reverse(found.begin(), found.end());
  co_return found;
}

size_t SlotIndex::removeIf(uint64_t number, const std::shared_ptr<Bucket>& bucket,
                           const std::function<bool(const Slot&)>& unwanted) {
  std::span<Slot> slots = bucket->slots;
  const auto end = std::remove_if(slots.begin(), slots.end(), [&](const Slot& slot) {
    return slot.serial == 0 || !isLive_(slot) || unwanted(slot);
  });
  std::fill(end, slots.end(), Slot());
  changed_[number] = bucket;
  return end - slots.begin();
}

Task<> SlotIndex::add(StripeId stripe, Slot slot) {
  const Address address = addressOf(stripe);
  const std::shared_ptr<Bucket> bucket = co_await load(address.bucket);
  slot.tag = address.tag;
  size_t count = removeIf(address.bucket, bucket, [&](const Slot& old) {
    return old.tag == slot.tag && old.firstBlock >= slot.firstBlock &&
           old.range().end() <= slot.range().end();
  });
  if (count == kBucketSlots) {
    std::shift_left(bucket->slots.begin(), bucket->slots.end(), 1);
    --count;
  }
  bucket->slots[count] = slot;
}

Task<> SlotIndex::remove(StripeId stripe, Slot slot) {
  const uint64_t number = addressOf(stripe).bucket;
  const std::shared_ptr<Bucket> bucket = co_await load(number);
  removeIf(number, bucket, [&](const Slot& each) { return each == slot; });
}

Task<Status> SlotIndex::save() {
  saving_ = std::exchange(changed_, {});
  std::vector<Task<Status>> writes;
  writes.reserve(saving_.size());
  for (const auto& [number, bucket] : saving_) {
    const std::string_view page(reinterpret_cast<const char*>(bucket->slots.data()),
                                Geometry::kPageBytes);
    writes.push_back(file_->write(geometry_.bucketAt(number), Bytes::copyOf(page)));
  }
  const std::vector<Status> outcomes = co_await all(std::move(writes));
  saving_.clear();
  co_return firstFailure(outcomes);
}

}  // namespace abacus::nearby
