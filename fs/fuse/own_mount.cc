#include "fs/fuse/own_mount.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>

#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus::fuse {
namespace {

constexpr size_t kMostTableBytes = 64 * kMiB;
constexpr int64_t kDaySeconds = int64_t{24} * 3600;

// 0 if it cannot be told.
dev_t deviceOf(const Descriptor& file) {
  struct statx status {};
  if (statx(file.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) != 0) return 0;
  return makedev(status.stx_dev_major, status.stx_dev_minor);
}

}  // namespace

bool MountFlags::isAccessDue(const Inode& record, const Clock& clock) const {
  if (!recordsAccess() || (record.isDirectory() && !directoryAccessTimes)) return false;
  return accessTimes == AccessTimes::kStrict ||
         record.atime <= std::max(record.mtime, record.ctime) ||
         record.atime.seconds <= FileTime::fromNs(clock.wallNs()).seconds - kDaySeconds;
}

Status OwnMount::identify(SystemLoop& loop, const MountConfig& config) {
  const Descriptor root = TRY(openPath(path_, O_PATH));
  device_ = deviceOf(root);
  if (device_ == 0) return systemError(concat("cannot examine ", path_));
  // libfuse 3.14 knows neither of these options.
  mount_attr more{};
  if (config.accessTimes == AccessTimes::kStrict) {
    more = {.attr_set = MOUNT_ATTR_STRICTATIME, .attr_clr = MOUNT_ATTR__ATIME};
  }
  if (!config.directoryAccessTimes) more.attr_set |= MOUNT_ATTR_NODIRATIME;
  if (more.attr_set != 0 && mount_setattr(root.get(), "", AT_EMPTY_PATH, &more, sizeof more) != 0) {
    unrecorded_ = more.attr_set;
  }
  table_ = TRY(openPath("/proc/self/mountinfo", O_RDONLY));
  readFlags();
  following_.spawnUncharged(followFlags(loop));
  return Done{};
}

Descriptor OwnMount::reach(const std::string& path, dev_t device) {
  Result<Descriptor> root = openPath(path, O_PATH);
  return root && deviceOf(*root) == device ? root.take() : Descriptor();
}

// A line of the table is ID PARENT MAJOR:MINOR ROOT PATH MOUNT-OPTIONS ... FILESYSTEM-OPTIONS. Bind
// mounts come later than their source. A mount that has left the table keeps its last flags.
void OwnMount::readFlags() {
  lseek(table_.get(), 0, SEEK_SET);
  const Result<std::string> table = readAll(table_.get(), kMostTableBytes, "the mount table");
  if (!table) return;
  const std::string device = concat(major(device_), ':', minor(device_));
  for (const std::string& line : split(*table, '\n')) {
    if (line.find(device) == std::string::npos) continue;
    const std::vector<std::string> fields = split(line, ' ');
    if (fields.size() < 7 || fields[2] != device) continue;
    const std::vector<std::string> options = split(concat(fields[5], ',', fields.back()), ',');
    const auto has = [&options](std::string_view option) {
      return std::find(options.begin(), options.end(), option) != options.end();
    };
    flags_.syncAll = has("sync");
    flags_.syncNames = flags_.syncAll || has("dirsync");
    const bool relative = has("relatime") && (unrecorded_ & MOUNT_ATTR_STRICTATIME) == 0;
    flags_.accessTimes = relative ? AccessTimes::kRelative : AccessTimes::kStrict;
    flags_.readOnly = has("ro");
    if (has("noatime") || flags_.readOnly) flags_.accessTimes = AccessTimes::kNever;
    flags_.directoryAccessTimes = !has("nodiratime") && (unrecorded_ & MOUNT_ATTR_NODIRATIME) == 0;
    return;
  }
}

// The kernel sends no request for a remount, but it wakes whoever polls the mount table.
Task<> OwnMount::followFlags(SystemLoop& loop) {
  const std::unique_ptr<SystemLoop::Watch> watch = loop.watch(table_.get());
  for (;;) {
    co_await watch->readable();
    readFlags();
  }
}

}  // namespace abacus::fuse
