#pragma once

#include <map>
#include <set>

#include "fs/manager/upkeep/move_planner.h"
#include "fs/manager/upkeep/move_tally.h"
#include "volume/protocol/upkeep.h"

namespace abacus::upkeep {

// Gives files new layouts: to rebuild them off a lost server, drain one, fill a new one, or match
// their templates. It works in cycles, each of which surveys all files and then moves those that
// are due. What to do follows from the inodes and the map alone, so after a restart it goes on.
class Mover {
 public:
  struct Survey {
    // The files that are due to move.
    MoveProgress work;
    // The servers that any file's layout names.
    std::set<ServerId> inUse;
    size_t widestStripe = 0;
  };

  // A server that is down for `rebuildAfter` has its files rebuilt elsewhere.
  Mover(Parts parts, Duration rebuildAfter)
      : parts_(parts), rebuildAfter_(rebuildAfter), tally_(parts.sessions) {}

  void start() { tasks_.spawnUncharged(watch()); }
  void stop() { tasks_.cancel(); }

  // Reads every inode, and changes nothing.
  Task<Result<Survey>> survey();
  // Moves one file now, if it should be moved.
  Task<Status> moveIfDue(InodeId inode);
  // An admin has changed what is wanted of a server: ends this cycle, and forgets what was stuck.
  void reconsider();

 private:
  using Share = MoveTally::Share;

  Task<> watch();
  std::string describeServers();
  MovePlanner makePlanner() const;
  Task<Result<MoveProgress>> runCycle();
  Task<> moveInCycle(Inode file, Layout to, Share& share, Semaphore::Permit room);
  Task<Status> move(Inode file, Layout to, Share& share);
  void markFinished(const Survey& found);

  Parts parts_;
  Duration rebuildAfter_;
  std::map<ServerId, Instant> downSince_;
  // What describeServers() gave as the last cycle began, and when that last changed.
  std::string description_;
  Instant changedAt_;
  std::set<InodeId> moving_;
  WaitList moved_;
  MoveTally tally_;
  TaskGroup tasks_;
};

}  // namespace abacus::upkeep
