#pragma once

#include "fs/manager/catalog/namespace.h"
#include "fs/manager/cluster/sessions.h"
#include "volume/access_token.h"
#include "volume/protocol/catalog.h"

namespace abacus::catalog {

// Decides from the committed inodes what a restricted session may do, and signs the access tokens
// that tell stores so. A session that is not restricted is permitted everything.
class Authorizer {
 public:
  Authorizer(Endpoint& endpoint, Index& index, Namespace& names, Sessions& sessions);

  // Whether the session has the inode leased or open. That keeps an unlinked file within its reach.
  std::function<bool(SessionId, InodeId)> holds = [](SessionId, InodeId) { return false; };

  // ESTALE if the inode does not exist, and otherwise EACCES or EROFS.
  Status permit(SessionId session, InodeId inode, Access wanted) const;
  Status permitLease(SessionId session, InodeId inode, Lease lease) const;
  // A restricted session commits only what writing a file's data changes. The caller checks leases.
  Status permitCommit(SessionId session, const Commit& commit) const;

  // Call it after freezing data. It returns when no restricted client can write to that any more.
  Task<> endWriteTokens();

  Answer<GetToken> handle(Caller caller, GetToken request);
  Status handle(const Caller& caller, const Vouch& request) const;

 private:
  // The limits on a restricted session, or null for a session that has no limits.
  const Rights* rightsOf(SessionId session) const;
  Result<Inode> read(InodeId inode) const;
  Result<Access> accessOf(SessionId session, const Rights& rights, InodeId inode) const;
  Status narrow(AccessToken& token, const GetToken& request) const;

  Clock& clock_;
  Index& index_;
  Namespace& names_;
  Sessions& sessions_;
  // Until then a token for writing may be in use, perhaps one that an earlier manager signed.
  Instant writableUntil_;
};

}  // namespace abacus::catalog
