#include "fs/health.h"

#include "objects/inode.h"

namespace abacus {

std::string_view healthOf(const VolumeMap& map) {
  size_t down = 0;
  bool catchingUp = false;
  for (const ServerInfo& server : map.servers) {
    down += server.up() ? 0 : 1;
    catchingUp = catchingUp || server.staleStripes != 0;
  }
  if (down > defaultTemplate(map).parityUnits) return "unavailable";
  if (down != 0) return "degraded";
  return catchingUp ? "rebuilding" : "healthy";
}

Space capacityOf(const VolumeMap& map) {
  const Template stack = defaultTemplate(map);
  const uint64_t width = stack.dataUnits + stack.parityUnits;
  Space space;
  for (const ServerInfo& server : map.servers) {
    if (server.lost) continue;
    space.totalBytes += server.space.totalBytes / width * stack.dataUnits;
    space.freeBytes += server.space.freeBytes / width * stack.dataUnits;
  }
  return space;
}

}  // namespace abacus
