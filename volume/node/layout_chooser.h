#pragma once

#include <map>

#include "volume/group_picker.h"
#include "volume/inode.h"
#include "volume/node/manager_session.h"

namespace abacus {

// The errno for a layout that cannot be chosen until LayoutChooser::untilGroups() has returned.
constexpr int kNeedsGroups = ENOMEDIUM;

// Where one node puts new data. It remembers for a while which disks it has found slow or full.
class LayoutChooser {
 public:
  explicit LayoutChooser(ManagerSession& session)
      : session_(session), picker_(session.map(), session.groups(), shunned_) {}

  // For a file that will have about `size` bytes, or an unknown number if that is 0.
  Result<Layout> choose(ContentId content, const Template& stack, uint64_t size = 0);
  // Has the manager make the groups that the last kNeedsGroups was given for.
  Task<Status> untilGroups();

  // The groups for a span of about that many stripes, or none if no group has the layout's shape.
  std::vector<GroupId> pattern(const Layout& layout, uint64_t stripes);
  bool hasBetterThan(GroupId group);
  // Whether a write that the group has no room for, or is slow to take, might do better elsewhere.
  bool mayFindRoomBeside(GroupId id) const;
  bool mayFindFasterThan(GroupId id) const;
  void shun(const content::OfferOutcome& outcome);

 private:
  struct Ban {
    Instant until;
    Duration length{};
  };

  void liftOldBans();
  Random& random() const { return session_.endpoint().environment().random; }

  ManagerSession& session_;
  std::map<ServerId, Ban> slowBans_;
  std::map<ServerId, Instant> fullUntil_;
  Shunned shunned_;
  GroupPicker picker_;
  catalog::NeedGroups needed_;
};

}  // namespace abacus
