#pragma once

#include "fs/manager/upkeep/mover.h"

namespace abacus::upkeep {

// Answers the commands that give the mover work: converting a file, and draining or removing a
// server. Each records what is wanted in the catalog, where the mover finds it.
class MoveCommands {
 public:
  MoveCommands(Parts parts, Mover& mover, Regrouper& regrouper);

  // Returns when the file has been converted. If that fails, the file gets its old template back.
  Answer<Convert> handle(Caller caller, Convert request);
  Answer<ChangeServer> handle(Caller caller, ChangeServer request);

 private:
  Task<Status> setTemplate(InodeId inode, Template stack);
  Task<Result<bool>> revertTemplate(InodeId inode);
  Result<std::set<ServerId>> disksNamedBy(const ChangeServer& request) const;
  Task<Status> checkDrainable(const std::set<ServerId>& disks, const std::string& address);

  Parts parts_;
  Mover& mover_;
  Regrouper& regrouper_;
};

}  // namespace abacus::upkeep
