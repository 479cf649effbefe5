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
constexpr double kMostReadWidening = 8;
constexpr double kUnwrittenSeconds = 2;
constexpr uint64_t kMostUnwrittenBytes = 32 * kMiB;
// What small files may add to the limit on unwritten data, and what stalled files may hold beside
// it.
constexpr uint64_t kSmallFilesBytes = 4 * kMiB;
constexpr uint64_t kMostStalledBytes = 40 * kMiB;
constexpr Duration kRecountPause = 100ms;
constexpr Duration kMakeWayTime = 500ms;
constexpr int kMostTenantsVisited = 256;

}  // namespace

Pool::Pool(Metadata& metadata, uint64_t limitBytes)
    : metadata_(metadata),
      limitBytes_(limitBytes),
      smallWrites_(metadata.session().clock(), [this] { return writeWindowBytes_; }),
      largeWrites_(metadata.session().clock(), [this] { return largeWindowBytes(); }),
      reads_(metadata.session().clock(), [this] { return readWindowBytes(); }),
      writeWindowBytes_(kLeastWriteWindowBytes) {}

uint64_t Pool::largeWindowBytes() const {
  if (!makingWay()) return writeWindowBytes_;
  const LinkEstimate link = metadata_.session().endpoint().link();
  return static_cast<uint64_t>(
      std::min<double>(link.bytesPerSecond * link.roundTripSeconds, writeWindowBytes_));
}

void Pool::makeWay() {
  if (!largeWrites_.idle()) makingWayUntil_ = metadata_.session().clock().now() + kMakeWayTime;
}

uint64_t Pool::readWindowBytes() const {
  const LinkEstimate link = metadata_.session().endpoint().link();
  const double carried = link.bytesPerSecond * (kReadSeconds + 3 * link.roundTripSeconds);
  const double most = std::clamp(limitBytes_ / 2, kLeastReadWindowBytes, kMostReadWindowBytes);
  const double widening = 1 / std::max(1 - localShare_, 1 / kMostReadWidening);
  return static_cast<uint64_t>(
      std::min(std::max<double>(carried, kLeastReadWindowBytes) * widening, most));
}

Task<> Pool::admitRead(Window::Place& place, uint64_t bytes) {
  // However large they are, three fit, or the link would stand idle between them.
  return reads_.enter(place, std::min(bytes, readWindowBytes() / 3));
}

uint64_t Pool::takeTenure(InodeId file) {
  const std::shared_ptr<LeasedInode> inode = scopesReads ? metadata_.known(file) : nullptr;
  return inode && inode->tenure != 0 ? std::exchange(inode->tenure, 0) : newTenure();
}

void Pool::noteWritten(uint64_t bytes, Duration took) {
  if (makingWay()) return;  // writes are quick then because the window is not being used
  const uint64_t resized = took < kWriteTime
                               ? writeWindowBytes_ + bytes
                               : writeWindowBytes_ - std::min(writeWindowBytes_, bytes / 2);
  writeWindowBytes_ = std::clamp(resized, kLeastWriteWindowBytes, kMostWriteWindowBytes);
}

void Pool::chargeUnwritten(const LeasedData& data, uint64_t before, uint64_t after) {
  if (before == 0 && after != 0) unwritten_.insert(&data);
  if (before != 0 && after == 0) unwritten_.erase(&data);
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

bool Pool::canStore(const Layout& layout, Stripes stripes) const {
  const ManagerSession& session = metadata_.session();
  // A server that is lost for good is not waited for: the write fails, or goes on without it.
  const auto awaited = [&](ServerId id) {
    const ServerInfo* server = session.map().find(id);
    return server != nullptr && !server->up() && !server->lost;
  };
  const auto canWrite = [&](uint64_t stripe) {
    auto down = std::count_if(layout.servers.begin(), layout.servers.end(), awaited);
    if (const Group* group = session.groups().find(groupOf(layout, stripe))) {
      down = std::count_if(group->members.begin(), group->members.end(),
                           [&](const Member& member) { return awaited(member.disk); });
    }
    return down <= layout.parityUnits;
  };
  return (canWrite(stripes.first) && canWrite(stripes.end - 1)) || !session.valid();
}

bool Pool::isStalled(const LeasedInode* file) const {
  if (file == nullptr) return false;
  return file->data ? file->data->stalled() : !canStore(file->record.layout);
}

uint64_t Pool::stalledBytes() {
  if (const Instant now = metadata_.session().clock().now(); now >= recountAt_) {
    recountAt_ = now + kRecountPause;
    stalledBytes_ = 0;
    for (const LeasedData* data : unwritten_) {
      if (data->stalled()) stalledBytes_ += data->unwrittenBytes();
    }
  }
  return std::min({stalledBytes_, kMostStalledBytes, limitBytes_ / 4 * 3});
}

bool Pool::tooMuchUnwritten(InodeId file) {
  const double carried = metadata_.session().endpoint().link().bytesPerSecond * kUnwrittenSeconds;
  uint64_t limit =
      std::min(static_cast<uint64_t>(std::clamp<double>(carried, 4 * kMiB, kMostUnwrittenBytes)),
               limitBytes_ / 2);
  if (unwrittenBytes_ < limit) return false;
  const std::shared_ptr<LeasedInode> inode = metadata_.known(file);
  if (isStalled(inode.get())) return true;
  const uint64_t own = inode && inode->data ? inode->data->unwrittenBytes() : 0;
  if (own == 0 || isSmall(own)) limit += std::min(kSmallFilesBytes, limitBytes_ / 8);
  return unwrittenBytes_ >= limit + stalledBytes();
}

Task<> Pool::untilLessUnwritten(InodeId file) {
  // Whole stripes leave by themselves. The rest waits for a round of write-back.
  while (tooMuchUnwritten(file)) {
    if (smallWrites_.idle() && largeWrites_.idle()) metadata_.writeBack().hurry();
    co_await written_.waitFor(metadata_.session().clock(), kRecountPause);
  }
}

}  // namespace abacus::cache
