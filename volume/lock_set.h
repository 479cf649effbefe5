#pragma once

#include <cstdint>
#include <vector>

#include "runtime/ids.h"

namespace abacus {

// flock(2) locks and byte-range locks never conflict with each other.
enum class LockFamily : uint8_t { kRange, kWholeFile };
constexpr LockFamily lastOf(LockFamily) { return LockFamily::kWholeFile; }
enum class LockMode : uint8_t { kUnlocked, kRead, kWrite };
constexpr LockMode lastOf(LockMode) { return LockMode::kWrite; }

struct LockOwner {
  SessionId session{};
  uint64_t id = 0;

  auto operator<=>(const LockOwner&) const = default;
};

struct FileLock {
  LockOwner owner;
  LockFamily family = LockFamily::kRange;
  LockMode mode = LockMode::kUnlocked;
  // Both inclusive.
  uint64_t first = 0;
  uint64_t last = INT64_MAX;
  uint32_t pid = 0;

  // The request that drops all that this owner has in this family.
  FileLock releasingAll() const { return {owner, family}; }
};

// The locks on one file.
class LockSet {
 public:
  // A lock of another owner that stands in the way, or null.
  const FileLock* blocker(const FileLock& wanted) const;
  // Replaces what the owner has in the range, splitting and joining its locks as POSIX says.
  void apply(FileLock lock);
  void dropSession(SessionId session);

  const std::vector<FileLock>& locks() const { return locks_; }

 private:
  std::vector<FileLock> locks_;
};

}  // namespace abacus
