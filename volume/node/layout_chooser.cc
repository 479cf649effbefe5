#include "volume/node/layout_chooser.h"

#include <algorithm>

#include "volume/choose_layout.h"
#include "volume/spans.h"

namespace abacus {
namespace {

// A slow disk is tried again after a time that doubles for as long as it stays slow.
constexpr Duration kLeastSlowBan = 4s;
constexpr Duration kMostSlowBan = 64s;
// By then the map shows it.
constexpr Duration kFullBan = 3s;
// A span has more groups than this only if each would otherwise take over 1% of a disk.
constexpr uint64_t kUsualSpanGroups = 32;

}  // namespace

Result<Layout> LayoutChooser::choose(ContentId content, const Template& stack, uint64_t size) {
  Layout layout{content, stack.dataUnits, stack.parityUnits, kDefaultUnitBytes};
  if (!session_.map().hasGroups())
    layout = TRY(chooseLayout(session_.map(), content, stack.dataUnits, stack.parityUnits));
  layout.compressed = stack.compressed;
  if (!layout.servers.empty()) return layout;

  const std::vector<GroupId> first = pattern(layout, 1);
  if (first.empty()) {
    needed_ = {stack.dataUnits, stack.parityUnits};
    return Error{kNeedsGroups};
  }
  layout.group = first.front();
  const uint64_t stripes = size / layout.fileBytesPerStripe();
  if (stripes > kSegmentStripes)
    respan(layout, {kSegmentStripes}, content.generation, pattern(layout, stripes));
  return layout;
}

Task<Status> LayoutChooser::untilGroups() {
  const catalog::NeedGroups request = needed_;
  CO_TRY(co_await session_.call(request));
  co_return co_await session_.refreshGroups();
}

std::vector<GroupId> LayoutChooser::pattern(const Layout& layout, uint64_t stripes) {
  liftOldBans();
  uint64_t count = std::clamp<uint64_t>(stripes / kSegmentStripes, 1, kUsualSpanGroups);
  if (count == kUsualSpanGroups) {
    uint64_t smallest = UINT64_MAX;
    for (const ServerInfo& disk : session_.map().servers) {
      if (disk.up()) smallest = std::min(smallest, disk.space.totalBytes);
    }
    const uint64_t stripesPerGroup = std::max(smallest / 100 / layout.unitBytes, kSegmentStripes);
    // One is left for the layout's own group, which may share the span's generation.
    count = std::clamp<uint64_t>(stripes / stripesPerGroup, count, kMostSpanGroups - 1);
  }
  return picker_.pick(layout.dataUnits, layout.parityUnits, count, random());
}

bool LayoutChooser::hasBetterThan(GroupId group) {
  liftOldBans();
  return picker_.hasBetterThan(group);
}

// For these two: the picker gives a group with a shunned member only when all others have one too.
bool LayoutChooser::mayFindRoomBeside(GroupId id) const {
  const Group* group = session_.groups().find(id);
  if (group == nullptr || session_.map().servers.size() <= group->members.size()) return false;
  return std::none_of(group->members.begin(), group->members.end(),
                      [this](const Member& member) { return shunned_.full.contains(member.disk); });
}

bool LayoutChooser::mayFindFasterThan(GroupId id) const {
  const auto isPrompt = [this](const Member& member) {
    const ServerInfo* disk = session_.map().find(member.disk);
    return disk != nullptr && disk->up() && !shunned_.slow.contains(member.disk);
  };
  const Group* group = session_.groups().find(id);
  return group != nullptr && std::all_of(group->members.begin(), group->members.end(), isPrompt);
}

void LayoutChooser::shun(const content::OfferOutcome& outcome) {
  const Instant now = session_.clock().now();
  for (const ServerId disk : outcome.slow) {
    if (session_.map().find(disk) == nullptr || !shunned_.slow.insert(disk).second) continue;
    Ban& ban = slowBans_[disk];
    const bool again = now < ban.until + kMostSlowBan;
    ban.length = std::clamp(again ? 2 * ban.length : Duration(), kLeastSlowBan, kMostSlowBan);
    ban.until = now + ban.length;
  }
  for (const ServerId disk : outcome.full) {
    if (session_.map().find(disk) == nullptr) continue;
    shunned_.full.insert(disk);
    fullUntil_[disk] = now + kFullBan;
  }
}

void LayoutChooser::liftOldBans() {
  if (shunned_.slow.empty() && shunned_.full.empty()) return;
  const Instant now = session_.clock().now();
  std::erase_if(shunned_.slow, [&](ServerId disk) { return slowBans_.at(disk).until <= now; });
  std::erase_if(shunned_.full, [&](ServerId disk) { return fullUntil_.at(disk) <= now; });
}

}  // namespace abacus
