#include "fs/client/preload.h"

#include <algorithm>

namespace abacus {
namespace {

constexpr uint64_t kSmallFileBytes = 128 * kKiB;
constexpr uint64_t kMostPreloadedBytes = 2 * kMiB;
constexpr uint32_t kFirstGuess = 64;
constexpr uint32_t kLargestGuess = 256;
// After a guess that was of no use, this many misses go by before the next.
constexpr uint32_t kMissesBetweenGuesses = 64;

bool isSmallFile(const Inode& record) {
  return record.isFile() && record.size != 0 && record.size <= kSmallFileBytes;
}

}  // namespace

std::vector<InodeId> siblingsToPreload(Node& node, Names& names, LeasedInode& file) {
  Metadata& metadata = node.metadata;
  const bool hit = std::exchange(file.hints.preloaded, false);
  if (!hit && (file.data || !isSmallFile(file.record))) return {};
  const std::shared_ptr<LeasedInode> parent =
      metadata.leased(names.parentOf(file.id), Lease::kShared);
  if (!parent) return {};
  if (hit) {
    ++parent->hints.preloadHits;
    return {};
  }
  uint32_t count = std::min(4 * std::exchange(parent->hints.preloadHits, 0), kLargestGuess);
  // A wrong guess costs little while the disk cache answers, so that one is made at once.
  const uint32_t misses = parent->hints.readMisses++;
  if (misses % kMissesBetweenGuesses == 1 || (misses == 0 && node.copies.rereadsSmallFiles()))
    count = std::max(count, kFirstGuess);

  std::vector<InodeId> siblings;
  uint64_t bytes = 0;
  for (const NamedEntry& each : parent->entries.around(names.nameOf(file.id), count)) {
    const auto& sibling = metadata.leased(each.entry.inode, Lease::kShared);
    if (!sibling || sibling->data || sibling->id == file.id || !isSmallFile(sibling->record) ||
        sibling->record.stack != file.record.stack) {
      continue;
    }
    bytes += sibling->record.size;
    if (bytes > kMostPreloadedBytes) break;
    sibling->hints.preloaded = true;
    siblings.push_back(sibling->id);
  }
  return siblings;
}

}  // namespace abacus
