#include "volume/health.h"

#include "volume/inode.h"

namespace abacus {

std::string_view healthOf(const VolumeMap& map) {
  size_t down = 0;
  bool missing = false;
  bool rebuilding = map.moves.reason == MoveReason::kRebuilding;
  for (const ServerInfo& server : map.servers) {
    if (server.emptied) continue;
    down += server.up() || server.lost ? 0 : 1;
    missing = missing || !server.up();
    rebuilding = rebuilding || (server.up() && server.staleStripes != 0);
  }
  if (down > defaultTemplate(map).parityUnits) return "unavailable";
  if (rebuilding) return "rebuilding";
  return missing ? "degraded" : "healthy";
}

Space capacityOf(const VolumeMap& map) {
  const Template stack = defaultTemplate(map);
  const uint64_t width = stack.dataUnits + stack.parityUnits;
  Space space;
  for (const ServerInfo& server : map.servers) {
    if (server.lost || server.draining) continue;
    space.totalBytes += server.space.totalBytes / width * stack.dataUnits;
    space.freeBytes += server.space.freeBytes / width * stack.dataUnits;
  }
  return space;
}

}  // namespace abacus
