#pragma once

#include <map>

#include "rpc/task/wait.h"
#include "volume/access_token.h"

namespace abacus {

class ManagerLink;

// The passes that a node has got: a restricted client for the stores, and a host to learn what its
// restricted guests may do.
class PassWallet {
 public:
  explicit PassWallet(ManagerLink& link) : link_(link) {}

  // Asks the manager only if it has no fresh pass that gives as much.
  Task<Result<Pass>> get(catalog::GetPass request);
  // The latest, however old.
  std::optional<Pass> peek(SessionId session, InodeId inode) const;
  void discard(SessionId session, InodeId inode);

 private:
  struct Slot {
    std::optional<Pass> pass;
    Instant freshUntil;
    Semaphore asking;
  };

  ManagerLink& link_;
  std::map<std::pair<SessionId, InodeId>, Slot> slots_;
};

}  // namespace abacus
