#pragma once

#include <map>
#include <set>

#include "fs/manager/upkeep/move_planner.h"
#include "fs/manager/upkeep/parts.h"
#include "volume/protocol/upkeep.h"

namespace abacus::upkeep {

// Gives files new layouts: to rebuild them off a lost server, drain one, fill a new one, or match
// their templates. What to do follows from the inodes and the map alone, so after a restart it
// simply goes on.
class Mover {
 public:
  // A server that is down for `rebuildAfter` has its files rebuilt elsewhere.
  Mover(Parts parts, Duration rebuildAfter);

  void start() { tasks_.spawnUncharged(watch()); }
  void stop() { tasks_.cancel(); }

  // Moves one file now, if it should be moved.
  Task<Status> moveIfDue(InodeId inode);

  Answer<Convert> handle(Caller caller, Convert request);
  Answer<ChangeServer> handle(Caller caller, ChangeServer request);

 private:
  // Some work's part of the progress that the map shows.
  class Share;

  struct Survey {
    MoveProgress work;
    std::set<ServerId> inUse;
    size_t widestStripe = 0;
  };

  Task<> watch();
  std::string describeServers();
  MovePlanner makePlanner() const;
  Task<Result<Survey>> survey();
  Task<Result<MoveProgress>> pass();
  Task<> moveInPass(Inode file, Layout to, Share& share, Semaphore::Permit room);
  Task<Status> move(Inode file, Layout to, Share& share);
  void markFinished(const Survey& found);
  Task<Status> setTemplate(InodeId inode, Template stack);
  Task<Result<bool>> revertTemplate(InodeId inode);
  Task<Status> checkDrainable(ServerInfo server);
  void publish();

  Parts parts_;
  Duration rebuildAfter_;
  std::map<ServerId, Instant> downSince_;
  // Of the servers' states, as the last pass began.
  std::string description_;
  Instant changedAt_;
  std::set<InodeId> moving_;
  WaitList moved_;
  std::vector<const Share*> shares_;
  // Only its stuck files: those of the last pass to end.
  MoveProgress leftOver_;
  TaskGroup tasks_;
};

}  // namespace abacus::upkeep
