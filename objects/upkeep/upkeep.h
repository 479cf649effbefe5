#pragma once

#include "objects/upkeep/checker.h"
#include "objects/upkeep/sweeper.h"

namespace abacus::upkeep {

// The manager's care of files as wholes. Each server looks after its own units: see raid::Repairer.
class Upkeep {
 public:
  Upkeep(Parts parts, Duration rebuildAfter)
      : mover_(parts, rebuildAfter), sweeper_(parts), checker_(parts, mover_) {}

  void start() {
    mover_.start();
    sweeper_.start();
  }
  void stop() {
    checker_.stop();
    sweeper_.stop();
    mover_.stop();
  }

 private:
  Mover mover_;
  Sweeper sweeper_;
  Checker checker_;
};

}  // namespace abacus::upkeep
