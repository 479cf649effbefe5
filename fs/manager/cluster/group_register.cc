#include "fs/manager/cluster/group_register.h"

#include <algorithm>

#include "fs/manager/records.h"

namespace abacus::catalog {
namespace {

// More than a volume makes between a backup and its use.
constexpr uint32_t kSkippedGroups = 1 << 20;

}  // namespace

Status GroupRegister::start(bool restored, uint64_t restoration) {
  const auto saved = TRY(load<GroupsRecord>(index_, makeKey(kGroupsKey)));
  GroupsRecord record = saved.value_or(GroupsRecord{});
  bool sound = true;
  TRY(index_.scan(makeKey(kGroupKey), "", [&](std::string_view key, std::string_view value) {
    const Result<Group> group = decodeRecord<Group>(value);
    sound = group && isSound(*group) && group->id == keyNumber<GroupId>(key, 0) &&
            static_cast<uint32_t>(group->id) <= record.lastGroup && group->changedAt != 0 &&
            std::max(group->version, group->changedAt) <= record.version;
    if (sound) table_.groups[group->id] = *group;
    return sound;
  }));
  if (!sound) return Error{EIO, "the catalog's table of groups is damaged"};
  // One backup may be restored many times, and each time must skip to other numbers.
  if (restoration != 0 && (restored || !saved)) {
    record.version = std::max(record.version + 1, restoration);
    record.lastGroup += kSkippedGroups + restoration % kSkippedGroups;
  }
  if (restored && saved) {
    Batch batch;
    batch.put(makeKey(kGroupsKey), encodeRecord(record));
    index_.write(batch);
  }
  table_.version = record.version;
  lastGroup_ = record.lastGroup;
  latest_ = table_;
  return Done{};
}

Task<> GroupRegister::change(std::vector<Group> groups) {
  if (groups.empty() && unsynced_.empty()) co_return;
  const uint64_t version = ++latest_.version;
  Batch batch;
  for (Group& group : groups) {
    if (group.id == GroupId{}) group.id = GroupId{++lastGroup_};
    group.changedAt = version;
    require(isSound(group), "a malformed group was about to be saved");
    batch.put(makeKey(kGroupKey, group.id), encodeRecord(group));
    latest_.groups[group.id] = group;
  }
  batch.put(makeKey(kGroupsKey), encodeRecord(GroupsRecord{version, lastGroup_}));
  index_.write(batch);
  unsynced_.push_back({version, std::move(groups)});
  co_await index_.sync();
  if (table_.version >= version) co_return;
  for (; !unsynced_.empty() && unsynced_.front().version <= version; unsynced_.pop_front()) {
    for (Group& group : unsynced_.front().groups) table_.groups[group.id] = std::move(group);
  }
  table_.version = version;
  announce_();
}

Task<GroupRegister::Stay> GroupRegister::stayIn(GroupId group) {
  while (swapping_.contains(group)) co_await gate_.wait();
  co_return Stay(*this, group);
}

Task<> GroupRegister::swap(GroupId id, size_t place, ServerId to) {
  swapping_.insert(id);
  const Finally reopen([&] {
    swapping_.erase(id);
    gate_.wakeAll();
  });
  while (stays_.contains(id)) co_await gate_.wait();
  std::vector<Group> changed{latest_.groups.at(id)};
  Group& group = changed.front();
  group.version = latest_.version + 1;
  Member& member = group.members[place];
  member = {to, group.version, true, member.filling ? ServerId{} : member.disk};
  group.leaving = {};
  co_await change(std::move(changed));
}

void GroupRegister::noteShares(ServerId disk, const std::vector<GroupShare>& shares) {
  std::map<GroupId, GroupShare> now;
  bool news = false;
  for (const GroupShare& share : shares) {
    const GroupShare* before = shareOf(disk, share.group);
    news = news || (before != nullptr ? before->complete != share.complete : share.since != 0);
    now[share.group] = share;
  }
  shares_[disk] = std::move(now);
  if (news) onPlacesChanged();
}

const GroupShare* GroupRegister::shareOf(ServerId disk, GroupId group) const {
  const auto reported = shares_.find(disk);
  if (reported == shares_.end()) return nullptr;
  const auto share = reported->second.find(group);
  return share != reported->second.end() ? &share->second : nullptr;
}

GroupBytes GroupRegister::held(const VolumeMap& map) const {
  GroupBytes held;
  for (const auto& [id, group] : table_.groups) {
    const auto isUp = [&map](ServerId disk) {
      const ServerInfo* info = map.find(disk);
      return info != nullptr && info->up();
    };
    const bool anyWhole =
        std::any_of(group.members.begin(), group.members.end(),
                    [&](const Member& each) { return !each.filling && isUp(each.disk); });
    for (const Member& member : group.members) {
      for (const ServerId disk : {member.disk, member.source}) {
        const GroupShare* share = shareOf(disk, id);
        if (share == nullptr || share->units == 0 || (anyWhole && !isUp(disk))) continue;
        held[id] = std::max(held[id], share->bytes);
      }
    }
  }
  return held;
}

Result<GroupPage> GroupRegister::handle(const Caller& /*caller*/, const ListGroups& request) const {
  GroupPage page{table_.version};
  for (auto next = table_.groups.upper_bound(request.after);
       next != table_.groups.end() && page.groups.size() < kGroupsPage; ++next) {
    if (next->second.changedAt > request.since) page.groups.push_back(next->second);
  }
  return page;
}

}  // namespace abacus::catalog
