#pragma once

#include "fs/manager/upkeep/after_restore.h"
#include "fs/manager/upkeep/checker.h"
#include "fs/manager/upkeep/move_commands.h"
#include "fs/manager/upkeep/sweeper.h"
#include "fs/manager/upkeep/upgrade.h"

namespace abacus::upkeep {

// The manager's background work: moving groups between disks, and converting, sweeping and checking
// whole files. Units are fetched and repaired by their own disks: see fs/server/.
class Upkeep {
 public:
  Upkeep(Parts parts, Duration rebuildAfter, uint32_t groupsPerDisk)
      : parts_(parts),
        absences_(parts.clock(), parts.sessions.map(), rebuildAfter),
        tally_(parts.clock(), parts.sessions),
        regrouper_(parts.endpoint, parts.sessions, absences_, tally_, groupsPerDisk),
        mover_(parts, absences_, tally_, regrouper_),
        commands_(parts, mover_, regrouper_),
        upgrader_(parts, mover_),
        sweeper_(parts),
        checker_(parts, mover_) {
    // A disk may have fetched what was being deleted.
    regrouper_.onSettled = [this] { sweeper_.sweepSoon(); };
  }

  void start() { starting_.spawnUncharged(begin()); }
  void stop() {
    starting_.cancel();
    checker_.stop();
    sweeper_.stop();
    mover_.stop();
    regrouper_.stop();
  }

 private:
  Task<> begin() {
    if (parts_.sessions.restoring()) co_await checkRestoredCatalog(parts_);
    mover_.start();
    regrouper_.start();
    sweeper_.start();
  }

  Parts parts_;
  Absences absences_;
  MoveTally tally_;
  Regrouper regrouper_;
  Mover mover_;
  MoveCommands commands_;
  Upgrader upgrader_;
  Sweeper sweeper_;
  Checker checker_;
  TaskGroup starting_;
};

}  // namespace abacus::upkeep
