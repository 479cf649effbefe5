#pragma once

#include <cstdint>
#include <unordered_set>

#include "objects/cache/window.h"
#include "volume/node/metadata.h"
#include "volume/spans.h"

namespace abacus::cache {

// Whether a file with this much unwritten is being saved, rather than streamed.
inline bool isSmall(uint64_t unwrittenBytes) {
  return unwrittenBytes != 0 && unwrittenBytes <= 256 * kKiB;
}

// What the cache objects of one node share: its memory, and its limits on I/O in flight.
class Pool {
 public:
  // A file's data in the pool.
  class Tenant : public RingNode {
   public:
    virtual ~Tenant() = default;
    // Frees about that much if it can, and says so through Pool::charge.
    virtual void shed(uint64_t bytes) = 0;
  };

  Pool(Metadata& metadata, uint64_t limitBytes);

  Metadata& metadata() const { return metadata_; }
  uint64_t limitBytes() const { return limitBytes_; }
  uint64_t usedBytes() const { return usedBytes_; }
  void stop() { tasks.cancel(); }

  void touch(Tenant& tenant) { leastRecent_.append(tenant); }
  // Moves a tenant's share, of all memory or of what is unwritten, from `before` to `after`.
  void charge(uint64_t before, uint64_t after) { usedBytes_ += after - before; }
  void chargeUnwritten(const LeasedData& data, uint64_t before, uint64_t after);
  // Evicts from the least recently used files until the pool is within its limit.
  void makeRoom();

  // Writers wait while more is unwritten than the link can carry in a couple of seconds. Stalled
  // files hold up only their own writers, and a little more is kept for files that are small.
  bool tooMuchUnwritten(InodeId file);
  Task<> untilLessUnwritten(InodeId file);
  // False while the map shows that too many disks are down to write the first or the last of those
  // stripes. With no stripes named, it judges only a layout that is in no group.
  bool canStore(const Layout& layout, Stripes stripes) const;
  bool canStore(const Layout& layout) const { return layout.grouped() || canStore(layout, {0, 1}); }

  // Writes in flight are kept to what the servers take in about a tenth of a second. More would
  // only queue on the link, where it delays every other call and cannot be redirected by a move.
  // Small files have a window of their own, so that they never queue behind a stream.
  Window& writeWindow(bool small) { return small ? smallWrites_ : largeWrites_; }
  void noteWritten(uint64_t bytes, Duration took);
  // Someone is syncing a small file. For a moment, streams keep no more in flight than it takes to
  // fill the link, since the sync's calls queue there behind them.
  void makeWay();
  bool makingWay() const { return metadata_.session().clock().now() < makingWayUntil_; }

  // Reads in flight are kept to what the link carries in a moment, for the same reasons.
  Task<> admitRead(Window::Place& place, uint64_t bytes);
  uint64_t readWindowBytes() const;
  // The window widens as far as reads are answered from a local disk, and so leave the link alone.
  void noteRead(bool local) { localShare_ += ((local ? 1 : 0) - localShare_) / 8; }

  // The node has copies of data, and so its reads carry a content::ReadScope.
  bool scopesReads = false;
  uint64_t newTenure() { return ++lastTenure_; }
  // For a file's data, as it comes to this node.
  uint64_t takeTenure(InodeId file);

  // Counts the reads and writes of content that have ended, as a sign of life.
  uint64_t transfersEnded = 0;

  // Reads and writes of content, which may outlast the calls that started them.
  TaskGroup tasks;

 private:
  uint64_t largeWindowBytes() const;
  bool isStalled(const LeasedInode* file) const;
  uint64_t stalledBytes();

  Metadata& metadata_;
  const uint64_t limitBytes_;
  Window smallWrites_;
  Window largeWrites_;
  Window reads_;
  Instant makingWayUntil_;
  uint64_t writeWindowBytes_;
  double localShare_ = 0;
  uint64_t lastTenure_ = 0;
  uint64_t usedBytes_ = 0;
  uint64_t unwrittenBytes_ = 0;
  std::unordered_set<const LeasedData*> unwritten_;
  // How much of unwrittenBytes_ belongs to stalled files, as of the last count.
  uint64_t stalledBytes_ = 0;
  Instant recountAt_;
  RingNode leastRecent_;
  WaitList written_;
};

}  // namespace abacus::cache
