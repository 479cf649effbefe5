#pragma once

#include <functional>
#include <map>

#include "rpc/task/task_group.h"
#include "volume/protocol/session.h"

namespace abacus::catalog {

// The manager's side of noticing a disk that has gone back in time. For each server's disk it keeps
// the highest DiskMark reported, and the CatalogMark that it last gave out. MarkKeeper is the
// server's side, and docs/storage.md has the rules.
//
// Marks from before the catalog's latest restoration are ignored: by restoring, an admin accepts
// the disks as they are.
class MarkRegister {
 public:
  // Sends a mark that has become durable to the server on that disk.
  using Tell = std::function<void(uint64_t diskId, const CatalogMark& mark)>;

  // `map` is the manager's own, and must outlive the register.
  MarkRegister(Clock& clock, Index& index, const VolumeMap& map, Tell tell)
      : clock_(clock), index_(index), map_(map), tell_(std::move(tell)) {}

  // Call it once the map is loaded. kOldCatalog if this catalog has ever been found to be old.
  Status start();
  void stop() { tasks_.cancel(); }

  // kOldCatalog if the server remembers a later catalog than this one, which is then saved as old.
  // kDiskRefused if its disk lacks writes that it once reported. `managing` is for the server that
  // the manager runs in.
  Status check(const ServerReport& server, bool managing);
  // Starts to keep the marks of a server that check() has accepted. The result may be given to the
  // server after the index's next sync.
  CatalogMark admit(const ServerReport& server);
  // Saves the DiskMark from a heartbeat, if it has risen.
  void noteReport(const ServerReport& server);
  // Users have changed the catalog, so the servers are soon given higher marks.
  void noteChange();
  // Gives them those marks now, if any are due.
  Task<> raise();

 private:
  struct Entry {
    Marks saved;
    // The server has attached to this manager, so it remembers no later catalog. Only then may its
    // count rise, or an old catalog could catch up with what an absent server remembers.
    bool admitted = false;
  };

  void save(uint64_t diskId, Entry& entry);
  Task<> keepRaising();

  Clock& clock_;
  Index& index_;
  const VolumeMap& map_;
  Tell tell_;
  std::map<uint64_t, Entry> disks_;
  bool changed_ = false;
  WaitList change_;
  TaskGroup tasks_;
};

}  // namespace abacus::catalog
