#pragma once

#include <map>

#include "rpc/task/wait.h"
#include "volume/access_token.h"

namespace abacus {

class ManagerSession;

// The access tokens that the manager has given this node. A restricted client shows them to stores.
// A server reads them to learn what the restricted clients whose objects it hosts may do.
class TokenCache {
 public:
  explicit TokenCache(ManagerSession& session) : session_(session) {}

  // Asks the manager only if it has no fresh token that allows as much.
  Task<Result<AccessToken>> get(catalog::GetToken request);
  // The latest token for the file, even if it has expired.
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
