#pragma once

#include <map>

#include "rpc/task/wait.h"
#include "volume/access_token.h"

namespace abacus {

class ManagerSession;

// The passes that a node has got: a restricted client for the stores, and a host to learn what its
// restricted guests may do.
class TokenCache {
 public:
  explicit TokenCache(ManagerSession& session) : session_(session) {}

  // Asks the manager only if it has no fresh pass that gives as much.
  Task<Result<AccessToken>> get(catalog::GetToken request);
  // The latest, however old.
  std::optional<AccessToken> peek(SessionId session, InodeId inode) const;
  void discard(SessionId session, InodeId inode);

 private:
  struct Slot {
    std::optional<AccessToken> token;
    Instant freshUntil;
    Semaphore asking;
  };

  ManagerSession& session_;
  std::map<std::pair<SessionId, InodeId>, Slot> slots_;
};

}  // namespace abacus
