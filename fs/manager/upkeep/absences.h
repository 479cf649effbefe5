#pragma once

#include <map>
#include <set>

#include "rpc/task/clock.h"
#include "volume/map.h"

namespace abacus::upkeep {

// How long disks have been down, as far as this manager has seen.
class Absences {
 public:
  Absences(const Clock& clock, const VolumeMap& map, Duration rebuildAfter)
      : clock_(clock), map_(map), rebuildAfter_(rebuildAfter) {}

  // The disks that have been down for so long that their data is to be rebuilt. A disk's time
  // counts from the first call that finds it down.
  std::set<ServerId> overdue() {
    std::set<ServerId> found;
    for (const ServerInfo& disk : map_.servers) {
      if (disk.up()) {
        downSince_.erase(disk.id);
      } else if (const Instant since = downSince_.try_emplace(disk.id, clock_.now()).first->second;
                 clock_.now() - since >= rebuildAfter_) {
        found.insert(disk.id);
      }
    }
    return found;
  }

 private:
  const Clock& clock_;
  const VolumeMap& map_;
  const Duration rebuildAfter_;
  std::map<ServerId, Instant> downSince_;
};

}  // namespace abacus::upkeep
