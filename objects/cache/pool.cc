#include "objects/cache/pool.h"

#include <algorithm>

namespace abacus::cache {
namespace {

constexpr uint64_t kLeastWriteWindowBytes = 5 * kMiB / 2;
constexpr uint64_t kMostWriteWindowBytes = 16 * kMiB;
constexpr Duration kWriteTime = 100ms;
constexpr uint64_t kLeastReadWindowBytes = kMiB;
constexpr uint64_t kMostReadWindowBytes = 32 * kMiB;
constexpr double kReadSeconds = 0.05;
constexpr double kUnwrittenSeconds = 2;
constexpr int kMostTenantsVisited = 256;

}  // namespace

Pool::Pool(Metadata& metadata, uint64_t limitBytes)
    : metadata_(metadata),
      limitBytes_(limitBytes),
      writeWindow_(kMostWriteWindowBytes),
      readWindow_(kMostReadWindowBytes),
      writeWindowBytes_(kLeastWriteWindowBytes) {}

// The semaphore's limit is fixed, so a narrower window charges more for each byte.
Task<Semaphore::Permit> Pool::admitWrite(uint64_t bytes) {
  return writeWindow_.acquire(bytes * kMostWriteWindowBytes / writeWindowBytes_);
}

uint64_t Pool::readWindowBytes() const {
  const LinkEstimate link = metadata_.session().endpoint().link();
  const double carried = link.bytesPerSecond * (kReadSeconds + 3 * link.roundTripSeconds);
  const double most = std::clamp(limitBytes_ / 2, kLeastReadWindowBytes, kMostReadWindowBytes);
  return static_cast<uint64_t>(std::clamp<double>(carried, kLeastReadWindowBytes, most));
}

Task<Semaphore::Permit> Pool::admitRead(uint64_t bytes) {
  // However large they are, three fit, or the link would stand idle between them.
  return readWindow_.acquire(
      std::min(bytes * kMostReadWindowBytes / readWindowBytes(), kMostReadWindowBytes / 3));
}

void Pool::noteWritten(uint64_t bytes, Duration took) {
  const uint64_t resized = took < kWriteTime
                               ? writeWindowBytes_ + bytes
                               : writeWindowBytes_ - std::min(writeWindowBytes_, bytes / 2);
  writeWindowBytes_ = std::clamp(resized, kLeastWriteWindowBytes, kMostWriteWindowBytes);
}

void Pool::chargeUnwritten(uint64_t before, uint64_t after) {
  unwrittenBytes_ += after - before;
  if (after < before) written_.wakeAll();
}

void Pool::makeRoom() {
  for (int visited = 0;
       usedBytes_ > limitBytes_ && leastRecent_.inRing() && visited < kMostTenantsVisited;
       ++visited) {
    auto& oldest = static_cast<Tenant&>(leastRecent_.next());
    const uint64_t before = usedBytes_;
    oldest.shed(usedBytes_ - limitBytes_);
    if (usedBytes_ == before && oldest.inRing()) touch(oldest);
  }
}

bool Pool::tooMuchUnwritten() const {
  const double carried = metadata_.session().endpoint().link().bytesPerSecond * kUnwrittenSeconds;
  const auto limit = static_cast<uint64_t>(std::clamp<double>(carried, 4 * kMiB, 32 * kMiB));
  return unwrittenBytes_ >= std::min(limit, limitBytes_ / 2);
}

Task<> Pool::untilLessUnwritten() {
  // Whole stripes leave by themselves. The rest waits for a round of write-back.
  while (tooMuchUnwritten()) {
    if (writeWindow_.idle()) metadata_.writeBack().hurry();
    co_await written_.waitFor(metadata_.session().clock(), 100ms);
  }
}

}  // namespace abacus::cache
