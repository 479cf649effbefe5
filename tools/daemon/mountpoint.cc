#include "tools/daemon/mountpoint.h"

#include <fcntl.h>
#include <mntent.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <csignal>

#include "fs/client/names.h"
#include "fs/fuse/mount.h"
#include "rpc/task/text.h"
#include "tools/daemon/process.h"

namespace abacus::tools {
namespace {

constexpr Duration kMountProbeDeadline = 1s;

// statfs fails at once on a mount whose process is gone. On a live one it may never return, so a
// child process makes the call.
bool answersAsDead(const std::string& mountpoint) {
  const pid_t child = fork();
  if (child == 0) {
    close_range(0, UINT_MAX, 0);
    struct statfs ignored {};
    const bool failed = statfs(mountpoint.c_str(), &ignored) != 0;
    _exit(failed && (errno == ENOTCONN || errno == ECONNABORTED) ? 1 : 0);
  }
  if (child < 0) return false;
  const std::optional<Process> probe = Process::withPid(child);
  if (!probe || !probe->endsWithin(kMountProbeDeadline)) {
    kill(child, SIGKILL);
    return false;
  }
  int status = 0;
  return waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 1;
}

Status unmountAsUser(const std::string& mountpoint, MountState state) {
  const Descriptor output(memfd_create("fusermount", MFD_CLOEXEC));
  const char* how = state == MountState::kDead ? "-uz" : "-u";
  const pid_t child = TRY(spawnDetached({"fusermount3", how, "--", mountpoint}, output.get()));
  int status = 0;
  if (waitpid(child, &status, 0) == child && status == 0) return Done{};
  const std::string complaint = lastLineOf(output.get());
  return Error{complaint.ends_with("busy") ? EBUSY : EPERM, complaint};
}

Status checkFuseDevice() {
  const Result<Descriptor> device = openPath("/dev/fuse", O_RDWR);
  if (device) return Done{};
  const bool forbidden = device.code() == EACCES || device.code() == EPERM;
  return Error{device.code(),
               concat(device.error().message,
                      forbidden ? "; mount as root, or let this user open the FUSE device"
                                : "; run 'modprobe fuse', or give this container the FUSE device")};
}

}  // namespace

Result<std::string> canonicalPath(const std::string& path) {
  const Descriptor handle = TRY(openPath(path, O_PATH));
  std::array<char, PATH_MAX> target{};
  const std::string link = concat("/proc/self/fd/", handle.get());
  if (readlink(link.c_str(), target.data(), target.size() - 1) < 0) {
    return systemError("cannot resolve " + path);
  }
  return std::string(target.data());
}

std::vector<std::string> abacusMountpoints() {
  std::vector<std::string> found;
  FILE* table = setmntent("/proc/self/mounts", "re");
  if (table == nullptr) return found;
  while (const mntent* entry = getmntent(table)) {
    std::erase(found, entry->mnt_dir);  // hidden by this later one
    if (entry->mnt_type == kMountType) found.emplace_back(entry->mnt_dir);
  }
  endmntent(table);
  return found;
}

Result<std::string> defaultMountPath() {
  const std::vector<std::string> mounts = abacusMountpoints();
  const Result<std::string> here = canonicalPath(".");
  const auto holdsHere = [&here](const std::string& mount) { return isWithin(*here, mount); };
  if (here && std::any_of(mounts.begin(), mounts.end(), holdsHere)) return *here;
  if (mounts.size() == 1) return mounts[0];
  if (mounts.empty()) return Error{ENOENT, "no AbacusFS volume is mounted; 'abacus up' makes one"};
  return Error{EINVAL, concat("there are several mounts; name one of ", join(mounts, ", "))};
}

MountState mountStateAt(const std::string& mountpoint) {
  const std::vector<std::string> mounted = abacusMountpoints();
  if (std::count(mounted.begin(), mounted.end(), mountpoint) == 0) return MountState::kNone;
  return answersAsDead(mountpoint) ? MountState::kDead : MountState::kLive;
}

Status unmount(const std::string& mountpoint, MountState state) {
  const int flags = UMOUNT_NOFOLLOW | (state == MountState::kDead ? MNT_DETACH : 0);
  if (umount2(mountpoint.c_str(), flags) == 0) return Done{};
  if (errno == EPERM) return unmountAsUser(mountpoint, state);
  return systemError("cannot unmount " + mountpoint);
}

Result<std::string> checkMountpoint(const std::string& path) {
  const Result<Descriptor> directory = openPath(path, O_PATH | O_DIRECTORY);
  if (directory.code() == ENOENT) {
    return Error{ENOENT, concat("the mountpoint ", path, " does not exist; create it with mkdir")};
  }
  if (directory.code() == ENOTDIR) {
    return Error{ENOTDIR, concat("the mountpoint ", path, " is not a directory")};
  }
  std::string mountpoint = TRY(canonicalPath(path));
  if (mountStateAt(mountpoint) == MountState::kLive) {
    return Error{EBUSY, concat("AbacusFS is already mounted at ", mountpoint)};
  }
  TRY(checkFuseDevice());
  return mountpoint;
}

}  // namespace abacus::tools
