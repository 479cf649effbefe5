#pragma once

#include <string>
#include <vector>

#include "rpc/task/result.h"

namespace abacus::tools {

// Absolute and without symbolic links. Works on a dead mount, unlike realpath().
Result<std::string> canonicalPath(const std::string& path);

// Where AbacusFS is mounted, as far as this process can see.
std::vector<std::string> abacusMountpoints();
// The working directory if it is in a mount, or else the only mount.
Result<std::string> defaultMountPath();

enum class MountState {
  kNone,
  kLive,
  // Still mounted, but its process is gone.
  kDead,
};
// Forks, so call it before any thread starts. `mountpoint` is canonical, here and below.
MountState mountStateAt(const std::string& mountpoint);

// A live mount that is in use is left alone, with EBUSY.
Status unmount(const std::string& mountpoint, MountState state);

// Checks that `path` can be mounted on, except for a dead mount, and gives its canonical form.
Result<std::string> checkMountpoint(const std::string& path);

}  // namespace abacus::tools
