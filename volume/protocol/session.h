#pragma once

#include <optional>
#include <string_view>

#include "rpc/task/clock.h"
#include "rpc/task/result.h"
#include "volume/map.h"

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
  bool candidate = false;
  // How much of the journal its copy of the catalog durably has, if it has a copy.
  std::optional<uint64_t> journalOffset;
  // Becomes ServerInfo::trouble, until the server sends a report without it.
  std::optional<Problem> trouble;
};

struct Located {
  bool manages = false;
  // The addresses of the servers that are or may become the manager, as far as it knows.
  std::vector<std::string> candidates;
};

// Any server answers this.
struct Locate {
  static constexpr std::string_view kName = "session.locate";
  using Reply = Located;
};

struct Attached {
  SessionId session{};
  uint64_t secret = 0;
  ServerId server{};
  // For a server: the key with which this manager signs access tokens.
  std::string tokenKey;
};

// Resumes `session`, or with none opens a new one.
struct Attach {
  static constexpr std::string_view kName = "session.attach";
  using Reply = Attached;
  SessionId session{};
  uint64_t secret = 0;
  std::optional<ServerReport> server;
  // The highest VolumeMap::restoration that the node has seen.
  uint64_t restoration = 0;
  // False from a node so old that it ignores ServerInfo::trouble and VolumeMap::notices.
  bool knowsProblems = false;
};

struct Beat {
  // The map, unless the node already has the latest.
  std::optional<VolumeMap> map;
  // How long the node may trust its leases, from when it sent the heartbeat. At most kLeaseTime.
  int64_t validNs = 0;
  // The manager's steady clock, by which access tokens expire.
  int64_t managerNs = 0;
};

// The first one on a connection also says that the node is ready for the manager's calls.
struct Heartbeat {
  static constexpr std::string_view kName = "session.heartbeat";
  using Reply = Beat;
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
