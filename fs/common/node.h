#pragma once

#include <functional>
#include <string>
#include <vector>

#include "objects/cache/pool.h"
#include "objects/nearby/copies.h"
#include "objects/plugin/plugins.h"
#include "objects/raid/raid.h"
#include "runtime/runtime.h"
#include "volume/node/metadata.h"

namespace abacus {

// What clients and servers have alike: a session with the manager, and all that it takes to run
// any kind of mobile object. Whoever owns one calls stop() before destroying anything of its own.
class Node final : private Cluster {
 public:
  // `cacheBytes` bounds file data, and a quarter as much again bounds metadata.
  Node(Endpoint& nodeEndpoint, std::vector<std::string> managers, uint64_t cacheBytes,
       std::function<catalog::ServerReport()> report = nullptr);

  // Waits for the first session. Fails if the manager refuses this node, or at `deadline`.
  Task<Status> untilJoined(Instant deadline);
  // Cancels all work. Nothing is written back.
  void stop();

  Endpoint& endpoint;
  ManagerSession session;
  Metadata metadata;
  raid::Engine engine;
  cache::Pool pool;
  nearby::Copies copies{engine, pool};
  plugin::Plugins plugins;
  Runtime runtime;

 private:
  SessionId sessionId() const override { return session.id(); }
  Task<Result<std::optional<std::string>>> recoverReply(SessionId host, GuestId guest,
                                                        RequestId request) override;
  bool noteAwaited(SessionId host) override;
  Task<Status> vouch(SessionId owner, CredentialId credential) override {
    return session.call(catalog::Vouch{owner, credential});
  }
};

}  // namespace abacus
