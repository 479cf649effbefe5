#include "fs/manager/catalog/lease_claim.h"

#include <algorithm>

#include "rpc/task/text.h"

namespace abacus::catalog {
namespace {

constexpr size_t kMostRecallsAtOnce = 4096;
constexpr Duration kClaimRecheck = 50ms;
// Longer than a node waits for its kernel to forget a name.
constexpr Duration kClaimStall = 150ms;
// Longer than it takes a silent or obstinate node to lose its session.
constexpr Duration kClaimPatience = 30s;

}  // namespace

LeaseClaim::LeaseClaim(const Parts& parts) : parts_(parts) { parts_.leases.addBlocker(*this); }

LeaseClaim::~LeaseClaim() { parts_.leases.removeBlocker(*this); }

bool LeaseClaim::isInVersions(InodeId inode) const {
  return std::count(versions_.begin(), versions_.end(), parts_.versions.versionOf(inode)) != 0;
}

bool LeaseClaim::blocks(InodeId inode, Lease lease) const {
  if (paused_) return true;
  if (inode > openAbove_) return false;
  if (const auto found = taken_.find(inode); found != taken_.end() && lease > found->second)
    return true;
  const auto has = [&](InodeId root) { return parts_.names.isWithin(inode, root); };
  return isInVersions(inode) ||
         (lease == Lease::kExclusive && std::any_of(roots_.begin(), roots_.end(), has));
}

// Each inode of which some node has too much, and what it may keep.
std::map<InodeId, Lease> LeaseClaim::lacking() const {
  std::map<InodeId, Lease> wanted;
  for (const InodeId root : roots_) {
    for (const auto& [home, inodes] : parts_.leases.writable()) {
      if (home != InodeId{} && !parts_.names.isBeneath(home, root)) continue;
      for (const InodeId inode : inodes) {
        if (home != InodeId{} || parts_.names.isWithin(inode, root)) wanted[inode] = Lease::kShared;
      }
    }
  }
  for (const auto& [inode, keep] : taken_) {
    if (!parts_.leases.isHeldBeyond(inode, keep)) continue;
    Lease& least = wanted.try_emplace(inode, keep).first->second;
    least = std::min(least, keep);
  }
  if (versions_.empty()) return wanted;
  for (const InodeId inode : parts_.leases.aliases()) {
    if (isInVersions(inode) && parts_.leases.isHeldBeyond(inode, Lease::kNone))
      wanted[inode] = Lease::kNone;
  }
  return wanted;
}

void LeaseClaim::openAbove(InodeId inode) {
  if (std::exchange(openAbove_, inode) <= inode) return;
  disturbed_ = true;
  parts_.leases.wakeBlocked();
}

Task<Status> LeaseClaim::recall(std::map<InodeId, Lease> wanted) {
  Clock& clock = parts_.clock();
  const Finally close([this] { openAbove(InodeId{UINT64_MAX}); });
  for (Instant progressAt = clock.now();;) {
    size_t asked = 0;
    for (auto each = wanted.begin(); each != wanted.end() && asked < kMostRecallsAtOnce;) {
      if (parts_.leases.isHeldBeyond(each->first, each->second)) {
        parts_.leases.recall(each->first, each->second, clock.now() - progressAt);
        ++asked;
        ++each;
      } else {
        each = wanted.erase(each);
        progressAt = clock.now();
      }
    }
    if (wanted.empty()) co_return Done{};
    const InodeId lowest = wanted.begin()->first;
    const Duration waited = clock.now() - progressAt;
    if (waited >= kClaimPatience) {
      co_return Error{EBUSY, concat("a client cannot write back inode ", lowest,
                                    "; 'abacus status' may say why")};
    }
    openAbove(waited >= kClaimStall ? lowest : InodeId{UINT64_MAX});
    co_await parts_.leases.released().waitFor(clock, kClaimRecheck);
  }
}

// What is written back may have made or moved other inodes, so it looks again until it finds none.
Task<Status> LeaseClaim::untilHeld() {
  co_await parts_.sessions.untilRecovered();
  for (std::map<InodeId, Lease> wanted = lacking(); !wanted.empty(); wanted = lacking())
    CO_TRY(co_await recall(std::move(wanted)));
  co_return Done{};
}

Task<Status> writeBackBeneath(Parts parts, InodeId directory) {
  LeaseClaim claim(parts);
  claim.quiesce(directory);
  co_return co_await claim.untilHeld();
}

}  // namespace abacus::catalog
