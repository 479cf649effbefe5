#include "fs/locks.h"

#include <algorithm>

namespace abacus {

Locks::Locks(ManagerLink& link, std::function<void(InodeId)> onLost)
    : link_(link), onLost_(std::move(onLost)) {
  link_.observe(*this);
}

Task<Status> Locks::set(InodeId inode, FileLock lock) {
  const catalog::SetLock request{{inode, lock}};
  Status outcome = co_await link_.call(request);
  const bool dropped = outcome.code() == EAGAIN && lock.family == LockFamily::kWholeFile;
  if (outcome || dropped) {
    held_[inode].apply(dropped ? lock.releasingAll() : lock);
    if (held_[inode].locks().empty()) held_.erase(inode);
  }
  if (outcome.code() == catalog::kSessionLost) outcome = Error{ENOLCK};
  co_return outcome;
}

Task<Result<std::optional<FileLock>>> Locks::test(InodeId inode, FileLock lock) {
  const catalog::TestLock request{{inode, lock}};
  auto blocker = co_await link_.call(request);
  if (!blocker) co_return Error{ENOLCK};
  if (*blocker && (*blocker)->owner.session != link_.session()) (*blocker)->pid = 0;
  co_return blocker;
}

Task<Status> Locks::await(InodeId inode, FileLock lock) {
  bool answered = false;
  const Finally abandon([&] {
    if (!answered) link_.notify(catalog::AbandonWait{lock.owner});
  });
  const catalog::AwaitLock request{{inode, lock}};
  const Status outcome = co_await link_.call(request);
  answered = true;
  co_return outcome.code() == catalog::kSessionLost ? Error{ENOLCK} : outcome;
}

Task<Status> Locks::releaseAll(InodeId inode, uint64_t owner, LockFamily family) {
  const auto file = held_.find(inode);
  const auto owned = [&](const FileLock& lock) {
    return lock.owner.id == owner && lock.family == family;
  };
  if (file == held_.end() ||
      std::none_of(file->second.locks().begin(), file->second.locks().end(), owned)) {
    return finished<Status>(Done{});
  }
  return set(inode, {{{}, owner}, family});
}

Task<Status> Locks::onAttached(Connection& manager) {
  catalog::ReclaimLocks reclaim;
  for (const auto& [inode, file] : held_) {
    for (const FileLock& lock : file.locks()) reclaim.held.push_back({inode, lock});
  }
  co_return co_await manager.call(reclaim);
}

void Locks::onSessionLost() {
  for (const auto& [inode, file] : std::exchange(held_, {})) onLost_(inode);
}

}  // namespace abacus
