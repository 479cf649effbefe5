#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "volume/map.h"

// Groups, and the table of them that every node has. docs/clusters.md has the rules.
namespace abacus {

// From 1 up, and never used twice.
enum class GroupId : uint32_t {};

// The disk that has one place in a group.
struct Member {
  ServerId disk{};
  // The group's version when the disk took this place. 0 if it has had it from the start.
  uint64_t since = 0;
  // It has yet to get all the units of its place, so one that it lacks need not be a hole.
  bool filling = false;
  // While it is filling: the disk that had the place before, and that keeps its units until then.
  ServerId source{};

  bool operator==(const Member&) const = default;
};

// The k + m disks that share some stripes.
struct Group {
  GroupId id{};
  uint8_t dataUnits = 0;
  uint8_t parityUnits = 0;
  // Rises whenever a place changes hands. Stores refuse requests that name any other version.
  uint64_t version = 0;
  // As many as a stripe has units, all on different disks.
  std::vector<Member> members;
  // A member that is about to hand over its place. It serves nothing of the group meanwhile.
  ServerId leaving{};
  // The table's version when anything above last changed.
  uint64_t changedAt = 0;

  // Null unless the disk is a member.
  const Member* memberOn(ServerId disk) const;
  bool hasSource(ServerId disk) const;
  bool filling() const;
  bool operator==(const Group&) const = default;
};

// False unless it has an id, a shape that can be stored, and a different disk in each place.
bool isSound(const Group& group);

// A group as the sender of a request has it.
struct GroupStamp {
  GroupId id{};
  uint64_t version = 0;
};

// Groups are added and changed, and never removed.
struct GroupTable {
  uint64_t version = 0;
  std::map<GroupId, Group> groups;

  const Group* find(GroupId id) const {
    const auto found = groups.find(id);
    return found != groups.end() ? &found->second : nullptr;
  }
};

// What a disk says of its place in a group.
struct GroupShare {
  GroupId group{};
  uint8_t place = 0;
  // As Member::since.
  uint64_t since = 0;
  // It has every unit of the place.
  bool complete = false;
  uint64_t units = 0;
  uint64_t bytes = 0;
};

// For each group that holds any unit: about how many bytes one of its places holds.
using GroupBytes = std::map<GroupId, uint64_t>;

}  // namespace abacus
