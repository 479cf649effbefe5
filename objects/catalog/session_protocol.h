#pragma once

#include <optional>
#include <string_view>

#include "objects/volume.h"
#include "rpc/clock.h"
#include "rpc/result.h"

// A node's session with the manager lives on a connection of its own, away from bulk data. The node
// attaches, tells the manager what it already holds, says it is ready, and then sends heartbeats.

namespace abacus::catalog {

// How long after sending a heartbeat that was answered a node may go on trusting what it holds.
constexpr Duration kLeaseTime = 8s;
constexpr Duration kHeartbeatPause = 1s;

// The errno for a session that has expired.
constexpr int kSessionLost = EKEYEXPIRED;

struct ServerReport {
  // Random, chosen when the server's directory was made.
  uint64_t diskId = 0;
  std::string address;
  uint64_t usedBytes = 0;
  Space space;
};

struct Attached {
  SessionId session{};
  uint64_t secret = 0;
  ServerId server{};
};

// Resumes `session`, or with none opens a new one.
struct Attach {
  static constexpr std::string_view kName = "session.attach";
  using Reply = Attached;
  SessionId session{};
  uint64_t secret = 0;
  std::optional<ServerReport> server;
};

// The first one on a connection also says that the node is ready for the manager's calls.
struct Heartbeat {
  static constexpr std::string_view kName = "session.heartbeat";
  // The map, unless the node has the latest.
  using Reply = std::optional<VolumeMap>;
  uint64_t mapVersion = 0;
  std::optional<ServerReport> server;
};

// The node has nothing unwritten, and gives up all that it holds.
struct Leave {
  static constexpr std::string_view kName = "session.leave";
  using Reply = Done;
};

// From the manager.
struct MapChanged {
  static constexpr std::string_view kName = "session.map-changed";
  using Reply = Done;
  VolumeMap map;
};

}  // namespace abacus::catalog
