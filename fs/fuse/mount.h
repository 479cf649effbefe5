#pragma once

#include <functional>
#include <string>
#include <vector>

#include "fs/client/cache_setup.h"
#include "rpc/system/loop.h"
#include "rpc/task/environment.h"

namespace abacus {

// The type that a mount has in /proc/self/mountinfo.
constexpr std::string_view kMountType = "fuse.abacus";

// When reading sets the access time: noatime, relatime or strictatime.
enum class AccessTimes { kNever, kRelative, kStrict };

struct MountConfig {
  std::vector<std::string> managers;
  // An absolute path to a directory.
  std::string mountpoint;
  // Generic mount options for the kernel, one each: ro, nosuid, allow_other and the like.
  std::vector<std::string> kernelOptions;
  AccessTimes accessTimes = AccessTimes::kNever;
  bool directoryAccessTimes = true;
  // Bounds the file data that the mount keeps. Metadata takes up to a quarter as much again.
  uint64_t cacheBytes = 256 * kMiB;
  // See Runtime::metering.
  bool metering = true;
  CacheConfig caches;
  // See Credential::volumeId().
  std::string volumeId;
  // Called with the client once it exists, and with null before it is destroyed.
  std::function<void(Client*)> onSession = [](Client* /*client*/) {};
};

// Joins the volume, mounts it and calls `onUsable`. Then serves until the mount is unmounted or a
// captured signal arrives, and writes back what is left. Fails within a few seconds, with nothing
// mounted, if the manager is unreachable or refuses, or the kernel does.
Task<Status> runMount(SystemLoop& loop, Environment environment, MountConfig config,
                      std::function<void()> onUsable);

}  // namespace abacus
