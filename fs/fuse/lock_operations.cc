#include <sys/file.h>

#include "fs/fuse/adaptor.h"

namespace abacus::fuse {
namespace {

FileLock asRangeLock(const fuse_file_info& info, const struct flock& range) {
  FileLock lock{.owner = {{}, info.lock_owner},
                .first = static_cast<uint64_t>(range.l_start),
                .pid = static_cast<uint32_t>(range.l_pid)};
  if (range.l_len != 0) lock.last = lock.first + static_cast<uint64_t>(range.l_len) - 1;
  if (range.l_type == F_RDLCK) lock.mode = LockMode::kRead;
  if (range.l_type == F_WRLCK) lock.mode = LockMode::kWrite;
  return lock;
}

}  // namespace

void Adaptor::addLockOperations(fuse_lowlevel_ops& table) {
  table.getlk = [](fuse_req_t request, fuse_ino_t inode, fuse_file_info* info,
                   struct flock* range) {
    run(request, inode, Exit::kCancel, &Adaptor::testLock, asRangeLock(*info, *range));
  };
  table.setlk = [](fuse_req_t request, fuse_ino_t inode, fuse_file_info* info, struct flock* range,
                   int wait) {
    run(request, inode, Exit::kDetach, &Adaptor::setLock, fileOf(request, info),
        asRangeLock(*info, *range), wait != 0);
  };
  table.flock = [](fuse_req_t request, fuse_ino_t inode, fuse_file_info* info, int operation) {
    FileLock lock{{{}, info->lock_owner}, LockFamily::kWholeFile};
    if ((operation & LOCK_SH) != 0) lock.mode = LockMode::kRead;
    if ((operation & LOCK_EX) != 0) lock.mode = LockMode::kWrite;
    run(request, inode, Exit::kDetach, &Adaptor::setLock, fileOf(request, info), lock,
        (operation & LOCK_NB) == 0);
  };
}

Task<Status> Adaptor::testLock(Call& call, FileLock lock) {
  const std::optional<FileLock> blocker = CO_TRY(co_await client_.locks().test(call.inode, lock));
  struct flock range {};
  range.l_type = F_UNLCK;
  if (blocker) {
    range.l_type = blocker->mode == LockMode::kWrite ? F_WRLCK : F_RDLCK;
    range.l_start = static_cast<off_t>(blocker->first);
    if (blocker->last != INT64_MAX)
      range.l_len = static_cast<off_t>(blocker->last - blocker->first + 1);
    range.l_pid = static_cast<pid_t>(blocker->pid);
  }
  call.reply([&](fuse_req_t request) { return fuse_reply_lock(request, &range); });
  co_return Done{};
}

Task<Status> Adaptor::setLock(Call& call, FileRef handle, FileLock lock, bool wait) {
  Locks& locks = client_.locks();
  const std::function<bool()> abandoned = [&call] { return call.answered(); };
  if (lock.family == LockFamily::kRange) handle->lockOwners.insert(lock.owner.id);
  Status outcome = co_await locks.set(call.inode, lock, abandoned);
  while (wait && outcome.code() == EAGAIN) {
    call.setBlocked(true);
    CO_TRY(co_await locks.await(call.inode, lock));
    call.setBlocked(false);
    outcome = co_await locks.set(call.inode, lock, abandoned);
  }
  co_return outcome;
}

}  // namespace abacus::fuse
