#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "volume/lock_set.h"
#include "volume/map.h"

// File locks. The catalog fills in each owner's session from the connection.
namespace abacus::catalog {

constexpr size_t kMostLocksPerFile = 16384;

struct InodeLock {
  InodeId inode{};
  FileLock lock;
};

// EAGAIN if another lock is in the way. A whole-file lock that fails to convert is dropped.
struct SetLock {
  static constexpr std::string_view kName = "locks.set";
  using Reply = Done;
  InodeLock wanted;
};

// The lock that is in the way, if any.
struct TestLock {
  static constexpr std::string_view kName = "locks.test";
  using Reply = std::optional<FileLock>;
  InodeLock wanted;
};

// Returns when nothing is in the way, or after a few seconds. It takes nothing, so it can be
// abandoned. EDEADLK if the owner of what is in the way waits, however indirectly, for this one.
struct AwaitLock {
  static constexpr std::string_view kName = "locks.await";
  using Reply = Done;
  InodeLock wanted;
};

// The owner has stopped waiting.
struct AbandonWait {
  static constexpr std::string_view kName = "locks.abandon";
  using Reply = Done;
  LockOwner owner;
};

// All of the node's locks, on each new connection.
struct ReclaimLocks {
  static constexpr std::string_view kName = "locks.reclaim";
  using Reply = Done;
  std::vector<InodeLock> held;
};

}  // namespace abacus::catalog
