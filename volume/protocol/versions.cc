#include "volume/protocol/versions.h"

#include <array>
#include <set>

#include "rpc/task/text.h"

namespace abacus::versions {

std::string_view nameOf(Period period) {
  constexpr std::array kNames{"", "minutely", "hourly", "daily", "weekly", "monthly"};
  return kNames.at(static_cast<size_t>(period));
}

std::string_view nameOf(ConflictKind kind) {
  constexpr std::array kNames{"both changed", "changed and removed", "two renames", "made twice",
                              "read and changed"};
  return kNames.at(static_cast<size_t>(kind));
}

std::string_view nameOf(ChangeKind kind) {
  constexpr std::array kNames{"added", "changed", "renamed", "removed"};
  return kNames.at(static_cast<size_t>(kind));
}

Status checkName(std::string_view what, const std::string& name) {
  const auto refuse = [what](int code, std::string_view why) {
    return Error{code, concat("the name of ", what, ' ', why)};
  };
  if (name.empty()) return refuse(EINVAL, "cannot be empty");
  if (name.size() > kMaxNameBytes)
    return refuse(ENAMETOOLONG, concat("is too long: the limit is ", kMaxNameBytes, " bytes"));
  if (name.find_first_of(std::string_view("/\0", 2)) != std::string::npos)
    return refuse(EINVAL, "cannot have a slash or a NUL");
  if (name == "." || name == "..") return refuse(EINVAL, "cannot be . or ..");
  return Done{};
}

Status checkSchedule(const std::vector<Retention>& schedule) {
  std::set<Period> periods;
  uint64_t most = 0;
  for (const auto& [period, keep] : schedule) {
    if (period == Period::kNone || keep == 0)
      return Error{EINVAL, "a schedule must keep at least one snapshot"};
    if (!periods.insert(period).second)
      return Error{EINVAL, concat("the schedule has ", nameOf(period), " twice")};
    // The new one is taken before the oldest goes.
    most += uint64_t{keep} + 1;
  }
  if (most <= kMostSnapshotsOfADirectory) return Done{};
  return Error{E2BIG,
               concat("the schedule needs room for ", most,
                      " snapshots, and the limit for a directory is ", kMostSnapshotsOfADirectory)};
}

Amount roomOf(const UsageReport& report) {
  Amount room = kUnlimited;
  for (const auto& [limit, used] : report.quotas) {
    if (limit.bytes != kNoLimit) room.bytes = std::min(room.bytes, (limit - used).bytes);
    if (limit.files != kNoLimit) room.files = std::min(room.files, (limit - used).files);
  }
  return room;
}

}  // namespace abacus::versions
