#include "fs/store/prepare_checks.h"

#include <algorithm>

#include "volume/protocol/session.h"

namespace abacus::store {

// Leaves room for later writes to count upwards from any timestamp that was accepted.
constexpr uint64_t kMostMicros = uint64_t{1} << 62;

Status checkWellFormed(const Prepare& request) {
  TRY(validate(request.layout));
  TRY(validate(rangesOf(request.extents), request.layout.unitBytes));
  const bool blind = request.base == request.stamp;
  const bool replaces = request.patch == Patch::kReplace;
  const bool hasBasis = request.source ? blind && !replaces : replaces || !blind;
  const std::vector<ServerId>& servers = request.layout.servers;
  if (request.patch > Patch::kReplace || request.purpose > Purpose::kCopy ||
      request.base > request.stamp || !hasBasis || request.stamp.micros > kMostMicros ||
      request.stripe > INT64_MAX || !request.layout.spans.empty() ||
      !request.layout.shared.empty() ||
      std::find(servers.begin(), servers.end(), request.server) == servers.end()) {
    return Error{EINVAL, "a prepare is malformed"};
  }
  return Done{};
}

Status checkFence(const Prepare& request, const VolumeMap& map) {
  if (map.isFenced(request.holder)) {
    return Error{catalog::kSessionLost, "the writer's session has expired"};
  }
  if (map.isFenced(request.stamp.writer)) {
    return Error{ECONNABORTED, "the session of the writer's host has expired"};
  }
  return Done{};
}

Result<bool> follows(const Unit& unit, bool vouched, const Prepare& request) {
  const UnitRecord& record = unit.record;
  if (record.group != GroupId{} && record.group != request.layout.group)
    return Error{EINVAL, "the stripe belongs to another group"};
  if (request.stamp <= unit.latest()) return false;
  if (request.base < std::max(record.version, record.missed.value_or(Timestamp{}))) return false;
  const bool replaces = request.patch == Patch::kReplace;
  // A unit that has lost its record, or has yet to get it, cannot tell an old write from a new one.
  // So it takes only a replacement that names a base version, which the other stores check.
  const bool checked = replaces && request.base != request.stamp;
  if (record.damaged && !checked) return damagedUnit();
  if (!vouched && !checked) return staleUnit();
  if (!replaces && request.base != record.version) return staleUnit();
  return true;
}

}  // namespace abacus::store
