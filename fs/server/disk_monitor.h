#pragma once

#include <optional>

#include "fs/server/watched_disk.h"
#include "fs/store/store.h"

namespace abacus {

// Says when a server's disk is full or does not answer. A server whose disk does not answer also
// leaves the volume, so that writes go on without it, and joins again once the disk answers.
class DiskMonitor {
 public:
  // A manager without etcd is `indispensable`, and never leaves: it could not record that it had,
  // and while it stays it serves reads and tells every node what is wrong.
  DiskMonitor(WatchedDisk& disk, ManagerSession& session, store::Store& store, bool indispensable);

  void stop() { tasks_.cancel(); }

  // Fills in the report's trouble and outOfSpace.
  void addTo(catalog::ServerReport& report) const;

 private:
  Task<> watch();
  void setWithdrawn(bool withdrawn);
  Task<> report();
  std::optional<Problem> diagnose(bool stalled) const;

  WatchedDisk& disk_;
  ManagerSession& session_;
  store::Store& store_;
  const bool indispensable_;
  store::Fullness fullness_ = store::Fullness::kRoomy;
  std::optional<Problem> trouble_;
  TaskGroup tasks_;
};

}  // namespace abacus
