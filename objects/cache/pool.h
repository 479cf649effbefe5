#pragma once

#include <cstdint>

#include "volume/node/metadata.h"

namespace abacus::cache {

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
  void chargeUnwritten(uint64_t before, uint64_t after);
  // Evicts from the least recently used files until the pool is within its limit.
  void makeRoom();

  // Writers wait while more is unwritten than the link can carry in a couple of seconds.
  bool tooMuchUnwritten() const;
  Task<> untilLessUnwritten();

  // Writes in flight are kept to what the servers take in about a tenth of a second. More would
  // only queue on the link, where it delays every other call and cannot be redirected by a move.
  Task<Semaphore::Permit> admitWrite(uint64_t bytes);
  void noteWritten(uint64_t bytes, Duration took);

  // Reads in flight are kept to what the link carries in a moment, for the same reasons.
  Task<Semaphore::Permit> admitRead(uint64_t bytes);
  uint64_t readWindowBytes() const;

  // Counts the reads and writes of content that have ended, as a sign of life.
  uint64_t transfersEnded = 0;

  // Reads and writes of content, which may outlast the calls that started them.
  TaskGroup tasks;

 private:
  Metadata& metadata_;
  const uint64_t limitBytes_;
  Semaphore writeWindow_;
  Semaphore readWindow_;
  uint64_t writeWindowBytes_;
  uint64_t usedBytes_ = 0;
  uint64_t unwrittenBytes_ = 0;
  RingNode leastRecent_;
  WaitList written_;
};

}  // namespace abacus::cache
