#include "rpc/system/disk_reserve.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <thread>
#include <tuple>

#include "rpc/task/clock.h"

namespace abacus {
namespace {

// The log of some tens of thousands of deletions, which then free more.
constexpr uint64_t kMostIndexReserveBytes = 8 * kMiB;
// Released a little at a time, because whatever is filling the disk takes what the index leaves.
constexpr uint64_t kReserveStepBytes = 256 * kKiB;
constexpr Duration kRoomRetryPause = 200ms;

}  // namespace

Space spaceAt(const std::string& path) {
  struct statvfs status {};
  if (statvfs(path.c_str(), &status) != 0) return {};
  return {status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize};
}

DiskReserve::DiskReserve(std::string directory)
    : directory_(std::move(directory)),
      wantedBytes_(std::min(spaceAt(directory_).totalBytes / 32, kMostIndexReserveBytes)) {
  refill();
}

Status DiskReserve::retryWhileFull(Urgency urgency, const std::function<Status()>& write) {
  for (;;) {
    Status outcome = write();
    if (outcome.code() != ENOSPC && outcome.code() != EDQUOT) return outcome;
    if (urgency == Urgency::kCommit && releaseSome()) continue;
    // Background work must not take the room that was released for commits.
    do {
      if (!mayWait_) {
        ranOut_ = true;
        return outcome;
      }
      std::this_thread::sleep_for(kRoomRetryPause);
    } while (urgency == Urgency::kBackground && !whole());
  }
}

bool DiskReserve::releaseSome() {
  const std::lock_guard lock(resizing_);
  const uint64_t kept = heldBytes_ - std::min<uint64_t>(heldBytes_, kReserveStepBytes);
  if (heldBytes_ == 0 || ftruncate(file_.get(), static_cast<off_t>(kept)) != 0) return false;
  heldBytes_ = kept;
  return true;
}

void DiskReserve::refill() {
  const std::lock_guard lock(resizing_);
  if (!file_) {
    Result<Descriptor> opened = openPath(directory_ + "/RESERVE", O_RDWR | O_CREAT);
    struct stat status {};
    if (!opened || fstat(opened->get(), &status) != 0) return;
    file_ = opened.take();
    // A copy of the directory may have a hole here, which holds no room.
    heldBytes_ = status.st_blocks * S_BLKSIZE >= status.st_size ? status.st_size : 0;
  }
  const uint64_t freeBytes = spaceAt(directory_).freeBytes;
  if (whole() || freeBytes <= 2 * kReserveStepBytes) return;
  const uint64_t size = std::min(wantedBytes_, heldBytes_ + freeBytes - 2 * kReserveStepBytes);
  if (posix_fallocate(file_.get(), 0, static_cast<off_t>(size)) == 0) heldBytes_ = size;
  // A failure may have left the file longer than it was.
  std::ignore = ftruncate(file_.get(), static_cast<off_t>(heldBytes_));
}

}  // namespace abacus
