#pragma once

#include <map>

#include "fs/store/records.h"
#include "rpc/task/disk.h"

namespace abacus::store {

// The store's own record of its places in groups. It alone says whether a missing unit is a hole:
// the manager's table may be ahead of it, or may have been restored from a backup.
class Places {
 public:
  explicit Places(Index& index) : index_(index) {}

  Status start();

  const std::map<GroupId, PlaceRecord>& all() const { return places_; }
  PlaceRecord of(GroupId group) const;
  // Durable after the index's next sync.
  void set(GroupId group, PlaceState state, uint8_t place, uint64_t since);
  void setState(GroupId group, PlaceState state);
  // Takes up a place that the store has had from the start. It is saved with its first write.
  void found(GroupId group, uint8_t place);
  // Counts a change to the group's units, in the batch that makes it.
  void count(GroupId group, int64_t units, int64_t bytes, Batch& batch);

  // For the manager.
  // For a place's first pending write. After a crash, that could otherwise be committed as a unit
  // of another place that the store has been given in the group.
  void recordIfEmpty(GroupId group, Batch& batch) const;
  std::vector<GroupShare> shares() const;

 private:
  Index& index_;
  std::map<GroupId, PlaceRecord> places_;
};

}  // namespace abacus::store
