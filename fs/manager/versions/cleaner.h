#pragma once

#include "fs/manager/versions/tree_at.h"
#include "fs/manager/versions/tree_locks.h"

namespace abacus::versions {

// Deletes, in the background, what only a dying snapshot or an ended fork still has.
class Cleaner {
 public:
  Cleaner(const catalog::Parts& parts, TreeLocks& locks) : parts_(parts), locks_(locks) {}

  void start() { tasks_.spawnUncharged(watch()); }
  void stop() { tasks_.cancel(); }
  // The first step for a fork that has ended. Doing it again does nothing.
  Task<Status> releaseBase(Moment fork);

 private:
  Task<> watch();
  Task<> clearSnapshots();
  // True if the snapshot's log is now empty.
  Result<bool> clearPage(Moment snapshot);
  Task<> clearFork(Moment fork);
  Task<Status> purge(Moment fork);

  catalog::Parts parts_;
  TreeLocks& locks_;
  bool clearingSnapshots_ = false;
  // How far it has got in a log. Starting again would pass over all the deleted keys.
  std::pair<Moment, std::string> cursor_;
  std::set<Moment> clearingForks_;
  TaskGroup tasks_;
};

}  // namespace abacus::versions
