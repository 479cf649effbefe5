#pragma once

#include <sys/types.h>

#include <string>

#include "fs/fuse/mount.h"
#include "rpc/system/loop.h"
#include "rpc/system/os.h"
#include "volume/inode.h"

namespace abacus::fuse {

// The mount options that the kernel records but leaves to the filesystem to carry out.
struct MountFlags {
  // -o sync: every change is durable when its call returns.
  bool syncAll = false;
  // -o dirsync, or sync: the same for changes to directories.
  bool syncNames = false;
  // kNever on a read-only mount.
  AccessTimes accessTimes = AccessTimes::kNever;
  bool directoryAccessTimes = true;
  bool readOnly = false;

  bool recordsAccess() const { return accessTimes != AccessTimes::kNever; }
  // Whether reading the inode now should set its access time.
  bool isAccessDue(const Inode& record, const Clock& clock) const;
};

// This process's mount, as the kernel sees it. It is known by its device number, because its path
// may come to lead to another mount, as after `umount -l`.
class OwnMount {
 public:
  explicit OwnMount(std::string path) : path_(std::move(path)) {}

  // Call straight after mounting. From then on flags() follows `mount -o remount`.
  Status identify(SystemLoop& loop, const MountConfig& config);

  const std::string& path() const { return path_; }
  dev_t device() const { return device_; }
  const MountFlags& flags() const { return flags_; }

  // An O_PATH descriptor of `path`, or none unless it leads to `device`. Sends no FUSE request to
  // the mount, and triggers no automount.
  static Descriptor reach(const std::string& path, dev_t device);
  bool isAtItsPath() const { return static_cast<bool>(reach(path_, device_)); }

 private:
  void readFlags();
  Task<> followFlags(SystemLoop& loop);

  std::string path_;
  dev_t device_ = 0;
  MountFlags flags_;
  // The MOUNT_ATTR_ bits that were asked for, and that this user may not give the kernel.
  uint64_t unrecorded_ = 0;
  Descriptor table_;
  TaskGroup following_;
};

}  // namespace abacus::fuse
