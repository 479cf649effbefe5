#include "volume/lock_set.h"

#include <algorithm>
#include <utility>

namespace abacus {

const FileLock* LockSet::blocker(const FileLock& wanted) const {
  if (wanted.mode == LockMode::kUnlocked) return nullptr;
  for (const FileLock& held : locks_) {
    if (held.family == wanted.family && held.owner != wanted.owner && held.first <= wanted.last &&
        wanted.first <= held.last &&
        (held.mode == LockMode::kWrite || wanted.mode == LockMode::kWrite)) {
      return &held;
    }
  }
  return nullptr;
}

void LockSet::apply(FileLock lock) {
  const FileLock asked = lock;
  for (const FileLock& held : std::exchange(locks_, {})) {
    const bool touches = held.first <= asked.last + 1 && asked.first <= held.last + 1;
    if (held.owner != asked.owner || held.family != asked.family || !touches) {
      locks_.push_back(held);
    } else if (held.mode == asked.mode) {
      lock.first = std::min(lock.first, held.first);
      lock.last = std::max(lock.last, held.last);
    } else {
      if (held.first < asked.first) locks_.emplace_back(held).last = asked.first - 1;
      if (held.last > asked.last) locks_.emplace_back(held).first = asked.last + 1;
    }
  }
  if (lock.mode != LockMode::kUnlocked) locks_.push_back(lock);
}

void LockSet::dropSession(SessionId session) {
  std::erase_if(locks_, [&](const FileLock& held) { return held.owner.session == session; });
}

}  // namespace abacus
