#include "volume/group.h"

#include <algorithm>

#include "volume/content.h"

namespace abacus {

const Member* Group::memberOn(ServerId disk) const {
  const auto found = std::find_if(members.begin(), members.end(),
                                  [disk](const Member& each) { return each.disk == disk; });
  return found != members.end() ? &*found : nullptr;
}

bool Group::hasSource(ServerId disk) const {
  return std::any_of(members.begin(), members.end(),
                     [disk](const Member& each) { return each.filling && each.source == disk; });
}

bool Group::filling() const {
  return std::any_of(members.begin(), members.end(),
                     [](const Member& each) { return each.filling; });
}

bool isSound(const Group& group) {
  const auto isFirst = [&](const Member& each) { return group.memberOn(each.disk) == &each; };
  return group.id != GroupId{} && group.dataUnits != 0 && group.members.size() <= kMaxStripeWidth &&
         group.members.size() == size_t{group.dataUnits} + group.parityUnits &&
         std::all_of(group.members.begin(), group.members.end(), isFirst);
}

}  // namespace abacus
