#pragma once

#include <functional>
#include <map>

#include "rpc/task/environment.h"
#include "volume/protocol/session.h"

namespace abacus::catalog {

struct MembersRecord {
  uint32_t lastSession = 0;
  // In step with `servers`.
  std::vector<uint64_t> diskIds;
  std::vector<ServerInfo> servers;
  std::vector<SessionId> fenced;
  uint64_t restoration = 0;
};

// The manager's map of the volume, and its record in the catalog. What is saved is durable after
// the index's next sync.
class Membership {
 public:
  // `publish` tells the nodes at once. Otherwise they hear of a change with their next heartbeat.
  Membership(Index& index, std::function<void()> publish)
      : index_(index), publish_(std::move(publish)) {}

  // `diskId` is the manager's.
  Status load(uint64_t diskId);
  // For a catalog from a backup: no server is up, and no session id since then is used again.
  void noteRestored(const Environment& environment);
  // Writes the batch with it.
  void save(Batch batch = {});

  const VolumeMap& map() const { return map_; }
  // How much of the journal every candidate durably has, as far as they have said.
  uint64_t journalCopiedUpTo() const;

  // Changes what the map says of a server, other than its session, and saves and publishes it.
  void update(const ServerInfo& server);
  // These are worked out afresh at each start.
  void setStaleStripes(ServerId server, uint64_t count);
  void setMoves(const MoveProgress& moves);
  void setRevoked(std::vector<CredentialId> revoked);

  // The rest follow the sessions, and save nothing.
  Result<SessionId> newSession();
  bool hasHad(uint64_t session) const { return session <= lastSession_; }
  SessionId sessionOnDisk(uint64_t diskId) { return serverFor(diskId).session; }
  ServerId admit(SessionId session, const ServerReport& report);
  void noteReport(SessionId session, const ServerReport& report);
  void noteEnded(SessionId session, bool fence);

 private:
  ServerInfo& serverFor(uint64_t diskId);

  Index& index_;
  std::function<void()> publish_;
  VolumeMap map_;
  std::vector<uint64_t> diskIds_;
  uint32_t lastSession_ = 0;
  std::map<ServerId, uint64_t> journalOffsets_;
};

}  // namespace abacus::catalog
