#pragma once

#include "objects/directory/protocol.h"
#include "objects/directory/transaction.h"
#include "volume/access.h"

namespace abacus::directory {

// Checks a restricted client's request on the server that hosts its directory object: the
// permissions that a trusted client's kernel would check, and the credential's subtree. The checks
// are part of the operation's transaction, so nothing changes between them and the operation.
class Guard {
 public:
  Guard(Transaction& transaction, const Rights& rights)
      : transaction_(transaction), rights_(rights), user_(userOf(rights)) {}

  Status permit(const Lookup& request);
  Status permit(const Stat& request);
  Status permit(const List& request);
  // The credential's user takes the place of the one that the client named.
  Status permit(Create& request);
  Status permit(SetXattr& request);
  Status permit(const Link& request);
  Status permit(const Remove& request);
  Status permit(const Rename& request);
  Status permit(SetAttributes& request);
  Status permit(RenameLeavingWhiteout& request);
  Status permit(CreateUnnamed& request);
  Status permit(const LinkUnnamed& request);
  Status permit(const RemoveUnnamed& request);

 private:
  // `wanted` is as for access(2).
  Result<Inode> reach(InodeId inode, int wanted);
  Result<Inode> reachToChange(InodeId inode, int wanted);
  Status permitUnnaming(InodeId directory, const std::string& name, bool moving);

  Transaction& transaction_;
  const Rights& rights_;
  const User user_;
};

}  // namespace abacus::directory
