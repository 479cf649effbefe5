#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <string>

#include "rpc/system/os.h"
#include "rpc/task/disk.h"

namespace abacus {

// The size of the filesystem that holds `path`, and what is free on it. Zeros if that is unknown.
Space spaceAt(const std::string& path);

// A file of a few MiB that keeps room for an index while other programs fill its disk. The index's
// writes go through retryWhileFull(), and so never fail for want of room: they take it from this
// file, or wait for it. Every method may block, and any thread may call them.
class DiskReserve {
 public:
  // Only writes that a commit is waiting for may use the reserve.
  enum class Urgency : uint8_t { kCommit, kBackground };

  explicit DiskReserve(std::string directory);

  // Runs `write` again for as long as it fails for want of room. It must be safe to repeat, which a
  // sync is not: the kernel may drop the pages that it failed to write.
  Status retryWhileFull(Urgency urgency, const std::function<Status()>& write);
  // While this is off, as it is at first, a write that would have to wait for room fails.
  void allowWaiting(bool allowed) { mayWait_ = allowed; }
  // Whether a write has failed in that way.
  bool ranOut() const { return ranOut_; }

  // Grows the file back as far as the disk has room.
  void refill();
  bool whole() const { return heldBytes_ >= wantedBytes_; }
  uint64_t heldBytes() const { return heldBytes_; }

 private:
  bool releaseSome();

  const std::string directory_;
  const uint64_t wantedBytes_;
  std::atomic<uint64_t> heldBytes_ = 0;
  std::atomic<bool> mayWait_ = false;
  std::atomic<bool> ranOut_ = false;
  std::mutex resizing_;
  Descriptor file_;
};

}  // namespace abacus
