#include "fs/manager/upkeep/move_planner.h"

#include <algorithm>

#include "fs/manager/upkeep/parts.h"
#include "rpc/task/text.h"
#include "volume/spans.h"

namespace abacus::upkeep {
namespace {

// Servers this close to each other are even enough.
constexpr double kEvenRatio = 1.1;
constexpr int64_t kEvenBytes = kMiB;

// What one server of the layout holds of the file, on average.
int64_t shareOf(const Inode& file, const Layout& layout) {
  return static_cast<int64_t>(dataBytesOf(file) / layout.dataUnits);
}

Error tooFewServers(const Layout& layout) {
  return {EHOSTUNREACH, concat("raid:", layout.dataUnits, '+', layout.parityUnits, " needs ",
                               layout.dataUnits + layout.parityUnits,
                               " servers that are up, not draining and not full")};
}

}  // namespace

MovePlanner::MovePlanner(VolumeMap map, const GroupTable& table, std::set<ServerId> overdue,
                         bool regrouping)
    : map_(std::move(map)), table_(table), overdue_(std::move(overdue)), regrouping_(regrouping) {}

// Whether one of its groups has lost more places than the parity can rebuild.
bool MovePlanner::isStranded(const Layout& layout) const {
  const auto isGone = [this](ServerId disk) {
    const ServerInfo* info = map_.find(disk);
    return info == nullptr || (info->lost && !info->up());
  };
  const auto isLost = [&](const Member& member) {
    return isGone(member.filling ? member.source : member.disk);
  };
  for (const auto& [generation, ids] : generationsOf(layout)) {
    for (const GroupId id : ids) {
      const Group* group = table_.find(id);
      if (group != nullptr &&
          std::count_if(group->members.begin(), group->members.end(), isLost) > group->parityUnits)
        return true;
    }
  }
  return false;
}

// The Regrouper changes the disks of a file in groups. So it is copied only to change its shape, or
// to save it from a group that cannot be rebuilt, where a short file may still have all its bytes.
Result<MovePlanner::Move> MovePlanner::planInGroups(const Inode& file) const {
  MoveReason urgency = MoveReason::kNone;
  for (const ServerId disk : disksOf(file.layout, table_))
    urgency = std::max(urgency, reasonToLeave(disk));
  const bool reshaped = !matchesTemplate(file);
  if (file.layout.grouped() && !reshaped &&
      (urgency == MoveReason::kNone || !isStranded(file.layout))) {
    if (urgency != MoveReason::kNone && !regrouping_) return tooFewServers(file.layout);
    return Move{};
  }
  Layout layout{file.layout.content, file.layout.dataUnits, file.layout.parityUnits};
  layout.compressed = file.layout.compressed;
  if (reshaped) {
    layout = {file.layout.content, file.stack.dataUnits, file.stack.parityUnits};
    layout.compressed = file.stack.compressed;
  }
  const auto takesFiles = [](const ServerInfo& disk) {
    return disk.up() && !disk.draining && !disk.nearlyFull();
  };
  const size_t usable = std::count_if(map_.servers.begin(), map_.servers.end(), takesFiles);
  if (usable >= layout.width()) return Move{std::max(urgency, MoveReason::kConverting), layout};
  // A file of format 1 is sound as it is, and can wait.
  if (!reshaped && urgency == MoveReason::kNone) return Move{};
  return tooFewServers(layout);
}

Result<MovePlanner::Move> MovePlanner::plan(const Inode& file) {
  TRY(validate(file));
  if (map_.hasGroups()) return planInGroups(file);
  if (file.layout.grouped()) return Error{EINVAL, "the file's layout names a group"};
  Move move = TRY(matchesTemplate(file) ? evacuate(file.layout) : reshape(file));
  if (move.reason == MoveReason::kNone) move = rebalance(file);
  if (move.reason != MoveReason::kNone) {
    account(file, file.layout, -1);
    account(file, move.layout, 1);
  }
  return move;
}

void MovePlanner::account(const Inode& file, const Layout& layout, int64_t sign) {
  // Even an empty file counts for something, or all of them would go to one server.
  for (const ServerId server : layout.servers) {
    addedBytes_[server] += sign * std::max<int64_t>(shareOf(file, layout), 1);
  }
}

MoveReason MovePlanner::reasonToLeave(ServerId server) const {
  const ServerInfo* info = map_.find(server);
  if (info == nullptr || info->lost || overdue_.contains(server)) return MoveReason::kRebuilding;
  return info->draining ? MoveReason::kDraining : MoveReason::kNone;
}

double MovePlanner::fullness(ServerId server, int64_t addedBytes) const {
  const ServerInfo& info = *map_.find(server);
  const auto added = addedBytes_.find(server);
  const double planned = added != addedBytes_.end() ? added->second : 0;
  return (static_cast<double>(info.usedBytes) + planned + static_cast<double>(addedBytes)) /
         static_cast<double>(std::max<uint64_t>(info.space.totalBytes, 1));
}

std::optional<ServerId> MovePlanner::emptiestOutside(const Layout& layout, bool onlyFilling) const {
  std::optional<ServerId> best;
  for (const ServerInfo& server : map_.servers) {
    if (!server.up() || server.draining || server.nearlyFull() ||
        (onlyFilling && !server.filling) ||
        std::count(layout.servers.begin(), layout.servers.end(), server.id) != 0) {
      continue;
    }
    if (!best || fullness(server.id) < fullness(*best)) best = server.id;
  }
  return best;
}

Result<MovePlanner::Move> MovePlanner::reshape(const Inode& file) const {
  Layout layout{
      file.layout.content,  file.stack.dataUnits, file.stack.parityUnits, kDefaultUnitBytes, {},
      file.stack.compressed};
  while (layout.servers.size() < size_t{layout.dataUnits} + layout.parityUnits) {
    const std::optional<ServerId> server = emptiestOutside(layout, false);
    if (!server) return tooFewServers(layout);
    layout.servers.push_back(*server);
  }
  TRY(validate(layout));
  return Move{MoveReason::kConverting, std::move(layout)};
}

Result<MovePlanner::Move> MovePlanner::evacuate(const Layout& layout) const {
  Move move{MoveReason::kNone, layout};
  bool stranded = false;
  for (const MoveReason reason : {MoveReason::kRebuilding, MoveReason::kDraining}) {
    for (ServerId& server : move.layout.servers) {
      if (reasonToLeave(server) != reason) continue;
      const std::optional<ServerId> other = emptiestOutside(move.layout, false);
      stranded = stranded || !other;
      if (!other) continue;
      server = *other;
      move.reason = std::max(move.reason, reason);
    }
  }
  if (stranded && move.reason == MoveReason::kNone) return tooFewServers(layout);
  return move;
}

MovePlanner::Move MovePlanner::rebalance(const Inode& file) const {
  Move move{MoveReason::kNone, file.layout};
  std::vector<ServerId>& servers = move.layout.servers;
  const std::optional<ServerId> newcomer = emptiestOutside(file.layout, true);
  const auto isUp = [this](ServerId server) { return map_.find(server)->up(); };
  const int64_t share = shareOf(file, file.layout);
  if (!newcomer || share == 0 || !std::all_of(servers.begin(), servers.end(), isUp)) return move;
  ServerId& fullest =
      *std::max_element(servers.begin(), servers.end(),
                        [this](ServerId a, ServerId b) { return fullness(a) < fullness(b); });
  if (fullness(fullest) > kEvenRatio * fullness(*newcomer, kEvenBytes) &&
      fullness(fullest, -share) >= fullness(*newcomer, share)) {
    fullest = *newcomer;
    move.reason = MoveReason::kRebalancing;
  }
  return move;
}

}  // namespace abacus::upkeep
