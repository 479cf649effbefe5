#include <unistd.h>

#include "fs/fuse/control/control.h"
#include "rpc/system/os.h"
#include "tools/cli/command.h"

namespace abacus::tools {
namespace {

struct UnmountOptions {
  std::string mountpoint;
  bool force = false;
  bool lazy = false;
  bool orReadOnly = false;
  bool unused = false;
  std::string unusedType;
};

// Forced and lazy unmounts are the way out when the servers are gone, so they do not wait. A mount
// that cannot be synced is unmounted all the same, as a failing disk would be.
Result<int> runUnmountHelper(const UnmountOptions& options) {
  if (!options.force && !options.lazy) {
    const Status synced = control::syncMount(options.mountpoint);
    if (!synced && synced.code() != ENOTCONN) complain(synced.error().describe());
  }
  // umount(8) knows who may unmount what. With -i it does not call this helper again.
  std::string flags = "-ic";
  if (options.force) flags += 'f';
  if (options.lazy) flags += 'l';
  if (options.orReadOnly) flags += 'r';
  execl("/bin/umount", "umount", flags.c_str(), "--", options.mountpoint.c_str(), nullptr);
  return systemError("cannot run /bin/umount");
}

}  // namespace

Command unmountHelperCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<UnmountOptions>();
  return {"umount.fuse.abacus",
          "Make all that was written through a mount durable, and unmount it.",
          {{"MOUNTPOINT", kRequired, into(options->mountpoint), "An AbacusFS mount"},
           flag("-f", options->force, "Abort the mount, and do not wait"),
           flag("-l", options->lazy, "Detach the mount, and do not wait"),
           flag("-r", options->orReadOnly, "If it is in use, make it read-only"),
           flag("-n,-v", options->unused, "Accepted for umount(8)"),
           {"-t", kOptional, into(options->unusedType), "Accepted for umount(8)", "TYPE"}},
          [options] { return runUnmountHelper(*options); }};
}

}  // namespace abacus::tools
