#include "fs/client/locks.h"

#include <algorithm>

namespace abacus {

Locks::Locks(ManagerSession& session, std::function<void(InodeId, SessionId)> onLost)
    : session_(session), onLost_(std::move(onLost)) {
  session_.observe(*this);
}

Task<Status> Locks::set(InodeId inode, FileLock lock, std::function<bool()> abandoned) {
  const Finally tidy([&] {
    if (turns_[inode].idle()) turns_.erase(inode);
  });
  const auto turn = co_await turns_[inode].acquire();
  if (abandoned && abandoned() && lock.mode != LockMode::kUnlocked) co_return Error{EINTR};
  const std::vector<FileLock> undo = undoing(inode, lock);
  const Status outcome = co_await send(inode, lock);
  if (outcome && abandoned && abandoned()) {
    for (const FileLock& step : undo) (void)co_await send(inode, step);
  }
  co_return outcome;
}

std::vector<FileLock> Locks::undoing(InodeId inode, const FileLock& lock) const {
  std::vector<FileLock> steps;
  LockSet gained;
  gained.apply(lock);
  if (const auto file = held_.find(inode); file != held_.end()) {
    for (FileLock before : file->second.locks()) {
      if (before.owner != lock.owner || before.family != lock.family) continue;
      if (before.mode < lock.mode) steps.push_back(before);
      before.mode = LockMode::kUnlocked;
      gained.apply(before);
    }
  }
  for (const FileLock& part : gained.locks()) steps.emplace_back(part).mode = LockMode::kUnlocked;
  return steps;
}

Task<Status> Locks::send(InodeId inode, FileLock lock) {
  const catalog::SetLock request{{inode, lock}};
  Status outcome = co_await session_.call(request);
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
  auto blocker = co_await session_.call(request);
  if (!blocker) co_return Error{ENOLCK};
  if (*blocker && (*blocker)->owner.session != session_.id()) (*blocker)->pid = 0;
  co_return blocker;
}

Task<Status> Locks::await(InodeId inode, FileLock lock) {
  const auto slot = co_await waits_.acquire();
  bool answered = false;
  const Finally abandon([&] {
    if (!answered) session_.notify(catalog::AbandonWait{lock.owner});
  });
  const catalog::AwaitLock request{{inode, lock}};
  const Status outcome = co_await session_.call(request);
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
  heldUnder_ = session_.id();
  catalog::ReclaimLocks reclaim;
  for (const auto& [inode, file] : held_) {
    for (const FileLock& lock : file.locks()) reclaim.held.push_back({inode, lock});
  }
  co_return co_await manager.call(reclaim);
}

void Locks::onSessionLost() {
  for (const auto& [inode, file] : std::exchange(held_, {})) onLost_(inode, heldUnder_);
}

}  // namespace abacus
