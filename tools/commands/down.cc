#include "fs/fuse/control/control.h"
#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/daemon/local_volume.h"
#include "tools/daemon/mountpoint.h"

namespace abacus::tools {
namespace {

// After a sync, the mount has little left to do.
constexpr Duration kMountExitPatience = 20s;

// Leaves everything running if the mount is in use. If its writes cannot be made durable, it is
// unmounted all the same, and `synced` says why.
Status syncAndUnmount(LocalVolume& volume, const Process& process, Status& synced) {
  const std::string mountpoint = volume.mountpoint();
  if (mountStateAt(mountpoint) != MountState::kLive) return Done{};
  const Result<StatusReport> report = control::status(mountpoint);
  if (!report || report->pid != process.pid()) return Done{};

  // What the mount still holds needs servers to go to.
  if (report->health == "unavailable" || !Process::holding(volume.server(0).pidPath())) {
    synced = volume.startServers();
    if (synced && !volume.mountProcess()) {
      synced = Error{EIO,
                     "the manager had died and its port was taken, so the mount was stopped; "
                     "what it had not synced is lost"};
    }
    if (!synced) return Done{};
  }
  synced = control::syncMount(mountpoint);
  Status unmounted = unmount(mountpoint, MountState::kLive);
  if (unmounted.code() == EBUSY) {
    return Error{EBUSY, concat(mountpoint, " is in use; leave it and close its files ('fuser -vm' ",
                               "lists who), then try again")};
  }
  if (unmounted) process.endsWithin(kMountExitPatience);
  return unmounted;
}

Status runDown(const std::string& directory) {
  LocalVolume volume = TRY(LocalVolume::open(directory));
  if (volume.serverCount() == 0) {
    return Error{ENOENT, concat(directory, " holds no volume; name the DIR given to 'abacus up'")};
  }
  Status synced = Done{};
  if (const auto process = volume.mountProcess()) TRY(syncAndUnmount(volume, *process, synced));
  TRY(volume.stopMount());
  TRY(volume.stopServers());
  return synced;
}

}  // namespace

Command downCommand() {
  const auto directory = std::make_shared<std::string>();
  return {"down",
          "Sync, unmount and stop what 'up' started.",
          {{"DIR", Parameter::Count::kRequired, into(*directory), "As given to 'up'"}},
          [directory] { return exitStatusOf(runDown(*directory)); }};
}

}  // namespace abacus::tools
