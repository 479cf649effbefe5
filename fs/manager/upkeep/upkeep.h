#pragma once

#include "fs/manager/upkeep/after_restore.h"
#include "fs/manager/upkeep/checker.h"
#include "fs/manager/upkeep/move_commands.h"
#include "fs/manager/upkeep/sweeper.h"

namespace abacus::upkeep {

// The manager's background work on whole files: moving, sweeping and checking them. Single units
// are repaired by their own servers: see fs/server/repairer.h.
class Upkeep {
 public:
  Upkeep(Parts parts, Duration rebuildAfter)
      : parts_(parts),
        mover_(parts, rebuildAfter),
        commands_(parts, mover_),
        sweeper_(parts),
        checker_(parts, mover_) {}

  void start() { starting_.spawnUncharged(begin()); }
  void stop() {
    starting_.cancel();
    checker_.stop();
    sweeper_.stop();
    mover_.stop();
  }

 private:
  Task<> begin() {
    if (parts_.sessions.restoring()) co_await checkRestoredCatalog(parts_);
    mover_.start();
    sweeper_.start();
  }

  Parts parts_;
  Mover mover_;
  MoveCommands commands_;
  Sweeper sweeper_;
  Checker checker_;
  TaskGroup starting_;
};

}  // namespace abacus::upkeep
