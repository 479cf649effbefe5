#pragma once

#include <string_view>
#include <vector>

#include "volume/protocol/store.h"

// How the table of groups reaches the nodes, and how a place in a group changes hands.
namespace abacus {

namespace catalog {

struct GroupPage {
  uint64_t version = 0;
  // Ascending. Fewer than kGroupsPage means that there are no more.
  std::vector<Group> groups;
};
constexpr size_t kGroupsPage = 2048;

// The groups that have changed since the table had that version.
struct ListGroups {
  static constexpr std::string_view kName = "groups.list";
  using Reply = GroupPage;
  uint64_t since = 0;
  GroupId after{};
};

// From the manager. If it is lost, the next heartbeat makes up for it.
struct GroupsChanged {
  static constexpr std::string_view kName = "groups.changed";
  using Reply = Done;
  uint64_t version = 0;
};

// Answered once the table has groups of that shape. ENOSPC if the volume has too few disks.
struct NeedGroups {
  static constexpr std::string_view kName = "groups.need";
  using Reply = Done;
  uint8_t dataUnits = 0;
  uint8_t parityUnits = 0;
};

}  // namespace catalog

namespace store {

// From the manager to a member that is leaving. Answered once the store has that version of the
// table, and no write to the group is pending there.
struct HandOver {
  static constexpr std::string_view kName = "store.hand-over";
  using Reply = Done;
  GroupId group{};
  uint64_t tableVersion = 0;
};

struct GroupStripe {
  StripeId id;
  // 0 if the store has never seen the stripe's layout.
  uint32_t unitBytes = 0;
  // The stripe was all a hole at this version. Nothing if it held data.
  std::optional<Timestamp> vacantAt;
};

// From a new member: the next of the group's stripes that were ever written, in order. Fewer than
// kMaxListed means that there are no more. EAGAIN unless the store has all units of its place.
struct ListGroup {
  static constexpr std::string_view kName = "store.list-group";
  using Reply = std::vector<GroupStripe>;
  ServerId server{};
  GroupStamp group;
  // Nothing for the first page.
  std::optional<StripeId> after;
};

struct WholeUnit {
  UnitData data;
  // Nothing if the stripe was never written.
  std::optional<Layout> layout;
  // As UnitRecord::occupied.
  bool occupied = false;
};

// From a new member to its source. ESTALE or EIO if the source does not have the unit as it was
// when the place changed hands.
struct Fetch {
  static constexpr std::string_view kName = "store.fetch";
  using Reply = WholeUnit;
  ServerId server{};
  GroupStamp group;
  StripeId stripe;
  // Give EAGAIN rather than wait for a pending write, which only the ledger could end.
  bool impatient = false;
};

}  // namespace store
}  // namespace abacus
