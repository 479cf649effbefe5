#include "fs/manager/upkeep/regrouper.h"

#include <algorithm>

#include "rpc/task/log.h"
#include "volume/domains.h"

namespace abacus::upkeep {
namespace {

constexpr Duration kRegroupPause = 500ms;
// After each look at the cluster it rests for this long, and this many times as long as that took.
constexpr Duration kLeastRegroupRest = 10ms;
constexpr int kRegroupRestRatio = 10;
constexpr Duration kMostHandOverTime = 10s;
constexpr size_t kMostSwapsAtOnce = 512;
// A place that is filling from its source is slower to use, so few are at a time on any disk.
// Rebuilds all start at once, since that gives new writes their full redundancy.
constexpr size_t kMostMovesPerDisk = 4;

bool isUp(const VolumeMap& map, ServerId disk) {
  const ServerInfo* info = map.find(disk);
  return info != nullptr && info->up();
}

bool canRebuild(const VolumeMap& map, const Group& group) {
  const auto isWhole = [&](const Member& each) { return !each.filling && isUp(map, each.disk); };
  return std::count_if(group.members.begin(), group.members.end(), isWhole) >= group.dataUnits;
}

// A filling place that changes hands again must be rebuilt from the other members alone. If those
// have missed writes, it may have the only copy, so it stays unless its disk has been given up on.
bool canStartAgain(const VolumeMap& map, const Group& group, const Member& member) {
  const ServerInfo* disk = map.find(member.disk);
  const auto isCurrent = [&map](const Member& each) {
    return !each.filling && isUp(map, each.disk) && map.find(each.disk)->staleStripes == 0;
  };
  if (disk == nullptr || (disk->lost && !disk->up())) return canRebuild(map, group);
  return std::count_if(group.members.begin(), group.members.end(), isCurrent) >= group.dataUnits;
}

// Whether a group with data has more members on one host or in one rack than it need have.
bool anyCrowded(const VolumeMap& map, const GroupTable& table, const GroupBytes& held) {
  const Domains domains(map);
  const std::vector<bool> usable = usableDisks(map);
  std::map<StripeShape, SpreadRule> rules;
  return std::any_of(held.begin(), held.end(), [&](const auto& each) {
    const Group& group = *table.find(each.first);
    const auto [rule, added] = rules.try_emplace({group.dataUnits, group.parityUnits});
    if (added) rule->second = spreadRuleFor(domains, usable, group.dataUnits, group.parityUnits);
    return !isWellSpread(map, domains, rule->second, group);
  });
}

}  // namespace

Regrouper::Regrouper(Endpoint& endpoint, catalog::Sessions& sessions, Absences& absences,
                     MoveTally& tally, uint32_t groupsPerDisk)
    : environment_(endpoint.environment()),
      sessions_(sessions),
      groups_(sessions.groups()),
      map_(sessions.map()),
      absences_(absences),
      tally_(tally),
      groupsPerDisk_(groupsPerDisk) {
  endpoint.serve<catalog::NeedGroups>(Role::kClient, *this);
  groups_.onPlacesChanged = [this] { reconsider(); };
}

void Regrouper::reconsider() {
  due_ = true;
  sessions_.changed().wakeAll();
}

std::set<ServerId> Regrouper::unwanted() {
  std::set<ServerId> disks = absences_.overdue();
  for (const ServerInfo& disk : map_.servers) {
    if (disk.lost || disk.draining) disks.insert(disk.id);
  }
  return disks;
}

bool Regrouper::evacuating() {
  return map_.hasGroups() && (evacuating_ || unwanted_ != unwanted());
}

GroupPlan Regrouper::plan(const GroupBytes& held, StripeShape wanted, std::set<ServerId> overdue) {
  const ClusterState cluster{map_,     groups_.latest(), held, std::move(overdue),
                             {wanted}, groupsPerDisk_};
  return planGroups(cluster, environment_.random);
}

Status Regrouper::checkCanDrain(const std::set<ServerId>& disks) {
  const GroupBytes held = groups_.held(map_);
  return upkeep::checkCanDrain(
      {map_, groups_.latest(), held, absences_.overdue(), {}, groupsPerDisk_}, disks);
}

Answer<catalog::NeedGroups> Regrouper::handle(Caller /*caller*/, catalog::NeedGroups request) {
  const Template shape{request.dataUnits, request.parityUnits};
  if (shape.dataUnits == 0 || !validate(shape) || !map_.hasGroups())
    co_return Error{EINVAL, "no group can have that shape"};
  const auto isWanted = [&shape](const Group& group) {
    return group.dataUnits == shape.dataUnits && group.parityUnits == shape.parityUnits;
  };
  const auto exists = [&] {
    const auto& all = groups_.latest().groups;
    return std::any_of(all.begin(), all.end(),
                       [&](const auto& each) { return isWanted(each.second); });
  };
  std::vector<Group> created;
  // Disks that have long been down are members only if the others are too few.
  for (const std::set<ServerId>& overdue : {absences_.overdue(), std::set<ServerId>()}) {
    if (exists() || !created.empty()) break;
    created = plan(groups_.held(map_), {shape.dataUnits, shape.parityUnits}, overdue).created;
    std::erase_if(created, std::not_fn(isWanted));
  }
  co_await groups_.change(std::move(created));
  if (exists()) co_return Done{};
  co_return Error{ENOSPC, concat("raid:", shape.dataUnits, '+', shape.parityUnits, " needs ",
                                 shape.dataUnits + shape.parityUnits, " disks and the volume has ",
                                 usableServers(map_))};
}

Task<> Regrouper::watch() {
  Clock& clock = environment_.clock;
  co_await sessions_.untilRecovered();
  for (std::pair<uint64_t, std::set<ServerId>> seen;;) {
    std::pair now{map_.version, absences_.overdue()};
    if (!std::exchange(due_, false) && now == seen) {
      co_await sessions_.changed().waitFor(clock, kRegroupPause);
      continue;
    }
    seen = std::move(now);
    co_await groups_.change(settle());

    const Instant began = clock.now();
    const GroupBytes held = groups_.held(map_);
    const Template usual = defaultTemplate(map_);
    GroupPlan work;
    if (map_.hasGroups())
      work = plan(held, {usual.dataUnits, usual.parityUnits}, absences_.overdue());
    showProgress(held, work.swaps);
    sessions_.members().setTolerance(toleranceOf(map_, groups_.table(), held, looseParity_),
                                     looseParity_ || anyCrowded(map_, groups_.table(), held));
    const std::vector<Swap> chosen = choose(work.swaps);
    const Duration rest = kLeastRegroupRest + kRegroupRestRatio * (clock.now() - began);

    due_ = due_ || !work.created.empty() || !chosen.empty();
    co_await groups_.change(std::move(work.created));
    TaskGroup swaps;
    for (const Swap& swap : chosen) swaps.spawn(handOver(swap));
    co_await swaps.join();
    co_await clock.sleep(rest);
  }
}

// The groups that the table has to catch up on. Each disk knows best whether its place is complete.
std::vector<Group> Regrouper::settle() {
  const std::set<ServerId> overdue = absences_.overdue();
  std::vector<Group> changed;
  for (const auto& [id, before] : groups_.latest().groups) {
    Group group = before;
    // A hand-over that failed, or that the last manager began, is called off.
    group.leaving = {};
    for (size_t place = 0; place < group.members.size(); ++place) {
      Member& member = group.members[place];
      const GroupShare* share = groups_.shareOf(member.disk, id);
      if (share != nullptr && share->since == member.since) member.filling = !share->complete;
      // The source of a disk that has gone may be the only one that can take the place again.
      const ServerInfo* disk = map_.find(member.disk);
      const bool gone = disk == nullptr || disk->lost || overdue.contains(member.disk);
      if (!member.filling || (gone && canStartAgain(map_, group, member))) member.source = {};
      if (member.filling && map_.restoration != 0) {
        const std::optional<ServerId> later = laterHolderOf(group, place);
        // With a new version, the source waits for this news before it answers that it has nothing.
        if (later && std::exchange(member.source, *later) != *later)
          group.version = groups_.latest().version + 1;
      }
    }
    if (group != before) changed.push_back(std::move(group));
  }
  return changed;
}

// A disk that took the place after the backup that the table was restored from.
std::optional<ServerId> Regrouper::laterHolderOf(const Group& group, size_t place) const {
  std::optional<ServerId> holder;
  uint64_t latest = group.members[place].since;
  for (const auto& [disk, shares] : groups_.shares()) {
    const GroupShare* share = groups_.shareOf(disk, group.id);
    if (share == nullptr || !share->complete || share->place != place || share->since <= latest)
      continue;
    if (group.memberOn(disk) != nullptr) continue;
    holder = disk;
    latest = share->since;
  }
  return holder;
}

std::vector<Swap> Regrouper::choose(const std::vector<Swap>& swaps) const {
  std::map<ServerId, size_t> moves;
  for (const auto& [place, bytes] : filling_) {
    const Member& member = groups_.latest().find(place.first)->members[place.second];
    ++moves[member.disk];
    ++moves[member.source];
  }
  std::vector<Swap> chosen;
  std::set<GroupId> taken;
  for (const Swap& swap : swaps) {
    const Group& group = *groups_.latest().find(swap.group);
    const Member& member = group.members[swap.place];
    if (member.filling && !canStartAgain(map_, group, member)) continue;
    const ServerId from = member.disk;
    const bool limited = swap.bytes != 0 && swap.reason != MoveReason::kRebuilding;
    if (limited && std::max(moves[from], moves[swap.to]) >= kMostMovesPerDisk) continue;
    // A disk that still has units from an earlier place would keep the group waiting.
    if (groups_.shareOf(swap.to, swap.group) != nullptr) continue;
    if (group.memberOn(swap.to) != nullptr || group.hasSource(swap.to)) continue;
    if (chosen.size() == kMostSwapsAtOnce || !taken.insert(swap.group).second) continue;
    chosen.push_back(swap);
    moves[from] += limited ? 1 : 0;
    moves[swap.to] += limited ? 1 : 0;
  }
  return chosen;
}

// The old member must have stopped serving the group before anyone writes to it without that
// member. It has once it answers, or has no session: with a new one it gets the new table.
Task<> Regrouper::handOver(Swap swap) {
  std::vector<Group> changed{*groups_.latest().find(swap.group)};
  const ServerId from = changed.front().leaving = changed.front().members[swap.place].disk;
  co_await groups_.change(std::move(changed));

  const store::HandOver request{swap.group, groups_.table().version};
  const auto answer = co_await within(environment_.clock, kMostHandOverTime,
                                      sessions_.ask(sessions_.sessionOf(from), request));
  const bool drained = answer && *answer;
  const bool absent = answer && !*answer && swap.reason == MoveReason::kRebuilding;
  const Group& group = *groups_.latest().find(swap.group);
  const Member& member = group.members[swap.place];
  const bool possible = member.filling ? (drained || absent) && canStartAgain(map_, group, member)
                                       : drained || (absent && canRebuild(map_, group));
  if (!possible || !isUp(map_, swap.to)) co_return;
  co_await groups_.swap(swap.group, swap.place, swap.to);
  swapped_ = true;
}

MoveReason Regrouper::reasonFor(const Member& member) const {
  const ServerInfo* source = map_.find(member.source);
  if (source == nullptr || !source->up()) return MoveReason::kRebuilding;
  return source->draining ? MoveReason::kDraining : MoveReason::kRebalancing;
}

void Regrouper::showProgress(const GroupBytes& held, const std::vector<Swap>& planned) {
  MoveProgress left;
  std::map<Place, uint64_t> filling;
  uint64_t stalled = 0;
  evacuating_ = false;
  unwanted_ = unwanted();
  const auto add = [&](MoveReason reason, GroupId group, uint64_t bytes) {
    evacuating_ = evacuating_ || reason >= MoveReason::kDraining;
    if (!held.contains(group)) return;
    left.reason = std::max(left.reason, reason);
    left.bytes += bytes;
    ++left.groups;
  };
  for (const Swap& swap : planned) add(swap.reason, swap.group, swap.bytes);
  for (const auto& [id, group] : groups_.latest().groups) {
    for (size_t place = 0; place < group.members.size(); ++place) {
      const Member& member = group.members[place];
      const bool advancing =
          isUp(map_, member.disk) && (isUp(map_, member.source) || canRebuild(map_, group));
      stalled += member.filling && !advancing && held.contains(id) ? 1 : 0;
      if (!member.filling || !advancing) continue;
      const uint64_t bytes = held.contains(id) ? filling[{id, place}] = held.at(id) : 0;
      add(reasonFor(member), id, bytes);
      if (const GroupShare* share = groups_.shareOf(member.disk, id))
        left.bytesDone += std::min(share->bytes, bytes);
    }
  }
  for (const auto& [place, bytes] : std::exchange(filling_, filling)) {
    if (groups_.latest().find(place.first)->members[place.second].filling) continue;
    finished_.bytes += bytes;
    ++finished_.groups;
  }
  tally_.setStalled(stalled);
  if (left.groups == 0) {
    if (finished_.groups != 0)
      logInfo("moved ", finished_.groups, " places in groups to other disks");
    if (std::exchange(swapped_, false) || finished_.groups != 0) onSettled();
    finished_ = {};
    return share_.reset();
  }
  left.bytes += finished_.bytes;
  left.bytesDone += finished_.bytes;
  left.groups += finished_.groups;
  left.groupsDone = finished_.groups;
  if (!share_) share_.emplace(tally_, left);
  share_->progress = left;
  tally_.publish();
}

}  // namespace abacus::upkeep
