#pragma once

#include <map>
#include <set>

#include "fs/manager/upkeep/move_planner.h"
#include "fs/manager/upkeep/regrouper.h"
#include "volume/protocol/upkeep.h"

namespace abacus::upkeep {

// Gives files new layouts: to match their templates, and to take files of format 1 into groups. In
// a volume that has no groups, it also rebuilds, drains and rebalances that way. It works in
// cycles, each of which surveys all files and then moves those that are due. What to do follows
// from the inodes and the map alone, so after a restart it goes on.
class Mover {
 public:
  struct Survey {
    // The files that are due to move.
    MoveProgress work;
    // The servers that any file's layout names.
    std::set<ServerId> inUse;
    size_t widestStripe = 0;
    // The least parity of the files that are in no group.
    std::optional<uint8_t> looseParity;
  };

  Mover(Parts parts, Absences& absences, MoveTally& tally, Regrouper& regrouper)
      : parts_(parts), absences_(absences), tally_(tally), regrouper_(regrouper) {}

  // Call it before the regrouper starts.
  void start();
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
  std::optional<Survey> surveyByGroups();
  Task<Result<MoveProgress>> runCycle();
  Task<> moveInCycle(Inode file, Layout to, Share& share, Semaphore::Permit room);
  Task<Result<Layout>> chooseGroups(const Layout& shape, uint64_t size);
  Task<Status> move(Inode file, Layout to, Share& share);
  void noteAllInGroups();
  void markFinished(const Survey& found);

  Parts parts_;
  Absences& absences_;
  MoveTally& tally_;
  Regrouper& regrouper_;
  // The last survey found every file in groups and with nothing to be done.
  bool allInGroups_ = false;
  // It found a file that is in no group.
  bool anyLoose_ = false;
  // What describeServers() gave as the last cycle began, and when that last changed.
  std::string description_;
  Instant changedAt_;
  std::set<InodeId> moving_;
  WaitList moved_;
  TaskGroup tasks_;
};

}  // namespace abacus::upkeep
