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
  // The latest token for the content, even if it has expired.
  std::optional<AccessToken> peek(SessionId session, const ContentId& content) const;
  void discard(SessionId session, const ContentId& content);

  // A file may read contents that are named after other inodes, and a token is asked for by file.
  void noteReader(const ContentId& content, InodeId file);
  InodeId readerOf(const ContentId& content) const;

 private:
  struct Slot {
    std::optional<AccessToken> token;
    Instant freshUntil;
    Semaphore asking;
  };

  Task<Result<AccessToken>> fill(ContentId key, catalog::GetToken request);

  ManagerSession& session_;
  // A file's token for all its contents is under generation 0.
  std::map<std::pair<SessionId, ContentId>, Slot> slots_;
  std::map<ContentId, InodeId> readers_;
  std::map<ContentId, InodeId> earlierReaders_;
};

}  // namespace abacus
