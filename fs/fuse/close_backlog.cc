#include "fs/fuse/close_backlog.h"

#include <algorithm>

namespace abacus::fuse {
namespace {

// The backlog is what the link carries in this time, within the two limits.
constexpr double kBacklogSeconds = 0.25;
constexpr uint64_t kLeastBacklogBytes = 2 * kMiB;
constexpr uint64_t kMostBacklogBytes = 16 * kMiB;
// Write-back has begun by itself after this long, so waiting for it then hurries nothing.
constexpr Duration kBacklogDelay = 1s;

}  // namespace

uint64_t CloseBacklog::limitBytes() const {
  const double carried = client_.node().endpoint.link().bytesPerSecond * kBacklogSeconds;
  return static_cast<uint64_t>(std::clamp<double>(carried, kLeastBacklogBytes, kMostBacklogBytes));
}

bool CloseBacklog::admit(uint64_t bytes) {
  if (bytes == 0) return true;
  const uint64_t limit = limitBytes();
  if (bytes_ + bytes > limit) return false;
  bytes_ += bytes;
  if (clearing_.empty()) clearing_.spawnUncharged(clear());
  if (bytes_ >= limit / 2) halfFull_.wakeAll();
  return true;
}

Task<> CloseBacklog::clear() {
  while (bytes_ != 0) {
    if (bytes_ < limitBytes() / 2) co_await halfFull_.waitFor(client_.clock(), kBacklogDelay);
    const uint64_t covered = bytes_;
    (void)co_await client_.metadata().writeBack().untilAllDurable();
    bytes_ -= covered;
  }
}

}  // namespace abacus::fuse
