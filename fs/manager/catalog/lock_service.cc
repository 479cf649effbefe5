#include "fs/manager/catalog/lock_service.h"

#include <algorithm>

namespace abacus::catalog {
namespace {

constexpr Duration kLongestLockWait = 2s;
// As in Linux, a longer chain of waiters is not followed.
constexpr int kDeadlockDepth = 10;
constexpr size_t kMostRestrictedLocks = 1024;

}  // namespace

LockService::LockService(Endpoint& endpoint, Sessions& sessions, const Authorizer& authorizer)
    : clock_(endpoint.environment().clock), sessions_(sessions), authorizer_(authorizer) {
  sessions_.observe(*this);
  endpoint.serve<SetLock, TestLock, AwaitLock, AbandonWait, ReclaimLocks>(Role::kRestricted, *this);
}

Status LockService::vet(const Caller& caller, InodeLock& wanted, bool taking) const {
  FileLock& lock = wanted.lock;
  lock.owner.session = TRY(sessions_.of(caller));
  if (lock.first > lock.last || lock.last > INT64_MAX) return Error{EINVAL};
  if (lock.mode == LockMode::kUnlocked) return Done{};
  const bool writes = taking && lock.mode == LockMode::kWrite && lock.family == LockFamily::kRange;
  return authorizer_.permit(lock.owner.session, wanted.inode,
                            writes ? Access::kWrite : Access::kRead);
}

const FileLock* LockService::blocker(const InodeLock& wanted) {
  const auto file = files_.find(wanted.inode);
  const FileLock* held = file == files_.end() ? nullptr : file->second.blocker(wanted.lock);
  if (held != nullptr) sessions_.demand(held->owner.session);
  return held;
}

// An unlock can exceed the limit too: unlocking the middle of a lock splits it in two.
bool LockService::wouldExceedLimit(const Caller& caller, const InodeLock& wanted) {
  const auto file = files_.find(wanted.inode);
  const size_t before = file == files_.end() ? 0 : file->second.locks().size();
  const bool sessionFull =
      caller->peer().restricted() && counts_[wanted.lock.owner.session] >= kMostRestrictedLocks;
  if (before < kMostLocksPerFile && !sessionFull) return false;
  LockSet after = before == 0 ? LockSet() : file->second;
  after.apply(wanted.lock);
  return after.locks().size() > before;
}

void LockService::apply(InodeId inode, const FileLock& lock) {
  LockSet& file = files_[inode];
  size_t& count = counts_[lock.owner.session];
  count -= file.locks().size();
  file.apply(lock);
  count += file.locks().size();
  if (file.locks().empty()) files_.erase(inode);
  for (Wait& wait : waits_) {
    if (wait.wanted.inode == inode) wait.changed.wakeAll();
  }
}

Answer<SetLock> LockService::handle(Caller caller, SetLock request) {
  InodeLock& wanted = request.wanted;
  co_await sessions_.untilRecovered();
  CO_TRY(vet(caller, wanted, true));
  if (blocker(wanted) != nullptr) {
    if (wanted.lock.family == LockFamily::kWholeFile) {
      apply(wanted.inode, wanted.lock.releasingAll());
    }
    co_return Error{EAGAIN};
  }
  if (wouldExceedLimit(caller, wanted)) {
    co_return Error{ENOLCK};
  }
  apply(wanted.inode, wanted.lock);
  co_return Done{};
}

Answer<TestLock> LockService::handle(Caller caller, TestLock request) {
  co_await sessions_.untilRecovered();
  CO_TRY(vet(caller, request.wanted, false));
  const FileLock* held = blocker(request.wanted);
  co_return held == nullptr ? TestLock::Reply() : *held;
}

bool LockService::wouldDeadlock(const InodeLock& wanted) {
  const InodeLock* waiting = &wanted;
  for (int depth = 0; depth < kDeadlockDepth && wanted.lock.family == LockFamily::kRange; ++depth) {
    const FileLock* held = blocker(*waiting);
    if (held == nullptr) return false;
    if (held->owner == wanted.lock.owner) return true;
    const auto next = std::find_if(waits_.begin(), waits_.end(), [&](const Wait& wait) {
      return !wait.abandoned && wait.wanted.lock.owner == held->owner;
    });
    if (next == waits_.end()) return false;
    waiting = &next->wanted;
  }
  return false;
}

Answer<AwaitLock> LockService::handle(Caller caller, AwaitLock request) {
  CO_TRY(vet(caller, request.wanted, false));
  if (wouldDeadlock(request.wanted)) co_return Error{EDEADLK};
  const auto wait = waits_.emplace(waits_.end());
  const Finally forget([&] { waits_.erase(wait); });
  wait->wanted = request.wanted;
  const Instant deadline = clock_.now() + kLongestLockWait;
  while (!wait->abandoned && blocker(request.wanted) != nullptr) {
    if (!co_await wait->changed.waitUntil(clock_, deadline)) break;
  }
  co_return Done{};
}

Status LockService::handle(const Caller& caller, AbandonWait request) {
  request.owner.session = TRY(sessions_.of(caller));
  for (Wait& wait : waits_) {
    if (wait.wanted.lock.owner != request.owner) continue;
    wait.abandoned = true;
    wait.changed.wakeAll();
  }
  return Done{};
}

Answer<ReclaimLocks> LockService::handle(Caller caller, ReclaimLocks request) {
  const SessionId session = CO_TRY(co_await sessions_.untilMayReclaim(caller));
  const bool restricted = caller->peer().restricted();
  if (restricted && request.held.size() > 2 * kMostRestrictedLocks) co_return Error{ENOLCK};
  for (InodeLock& held : request.held) {
    if (restricted) co_await yield();
    if (!vet(caller, held, true)) co_return Error{kSessionLost, "a lock can no longer be held"};
  }
  dropSession(session);
  for (const InodeLock& held : request.held) {
    // Another node can have this lock only if this one released it and the reply was lost. This
    // node is then about to repeat the release.
    if (blocker(held) != nullptr) continue;
    apply(held.inode, held.lock);
  }
  co_return Done{};
}

void LockService::onSessionEnded(SessionId session, Batch& /*batch*/) { dropSession(session); }

void LockService::dropSession(SessionId session) {
  if (counts_.erase(session) == 0) return;
  for (auto& [inode, file] : files_) file.dropSession(session);
  std::erase_if(files_, [](const auto& file) { return file.second.locks().empty(); });
  for (Wait& wait : waits_) wait.changed.wakeAll();
}

}  // namespace abacus::catalog
