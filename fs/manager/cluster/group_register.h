#pragma once

#include <deque>
#include <functional>
#include <map>
#include <set>

#include "rpc/wire/endpoint.h"
#include "volume/protocol/groups.h"

namespace abacus::catalog {

struct GroupsRecord {
  uint64_t version = 0;
  uint32_t lastGroup = 0;
};

// The manager's table of groups, and what the disks last said of their places. Nobody sees a change
// to the table before it is durable.
class GroupRegister {
 public:
  // `announce` tells every node that table() has changed.
  GroupRegister(Index& index, std::function<void()> announce)
      : index_(index), announce_(std::move(announce)) {}

  // A catalog that has been `restored` skips the ids and versions that may have been used since.
  // `restoration` is the map's, which is the time of the last restore.
  Status start(bool restored, uint64_t restoration);

  const GroupTable& table() const { return table_; }
  // The same with the changes that are not durable yet. Further changes start from this one.
  const GroupTable& latest() const { return latest_; }
  // Replaces those groups, and adds the ones without an id. Returns when table() has them.
  Task<> change(std::vector<Group> groups);

  // The ledger ends a write under one membership. So it keeps the result while it does, and a swap
  // of members waits for that.
  class [[nodiscard]] Stay;
  Task<Stay> stayIn(GroupId group);
  // Gives the place to that disk, with the present member as its source unless that is filling.
  Task<> swap(GroupId id, size_t place, ServerId to);

  void noteShares(ServerId disk, const std::vector<GroupShare>& shares);
  // Null unless the disk has reported one.
  const GroupShare* shareOf(ServerId disk, GroupId group) const;
  const std::map<ServerId, std::map<GroupId, GroupShare>>& shares() const { return shares_; }
  // Going by the disks that are up, where there are any.
  GroupBytes held(const VolumeMap& map) const;
  // Called when a disk reports a place that it has filled or begun to fill.
  std::function<void()> onPlacesChanged = [] {};

  Result<GroupPage> handle(const Caller& caller, const ListGroups& request) const;

 private:
  struct Change {
    uint64_t version = 0;
    std::vector<Group> groups;
  };

  Index& index_;
  std::function<void()> announce_;
  GroupTable table_;
  GroupTable latest_;
  uint32_t lastGroup_ = 0;
  std::deque<Change> unsynced_;
  std::multiset<GroupId> stays_;
  std::set<GroupId> swapping_;
  WaitList gate_;
  std::map<ServerId, std::map<GroupId, GroupShare>> shares_;
};

class GroupRegister::Stay {
 public:
  Stay(GroupRegister& groups, GroupId group) : groups_(&groups), group_(group) {
    groups.stays_.insert(group);
  }
  Stay(Stay&& other) noexcept
      : groups_(std::exchange(other.groups_, nullptr)), group_(other.group_) {}
  ~Stay() {
    if (groups_ == nullptr) return;
    groups_->stays_.erase(groups_->stays_.find(group_));
    groups_->gate_.wakeAll();
  }

 private:
  GroupRegister* groups_;
  GroupId group_;
};

}  // namespace abacus::catalog
