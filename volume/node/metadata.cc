#include "volume/node/metadata.h"

#include <algorithm>

#include "rpc/task/log.h"

namespace abacus {
namespace {

// An inode's share of this cache and of the console's tables, apart from its variable parts.
constexpr size_t kInodeOverheadBytes = 900;
// Uses of an exclusive lease that are closer together than this are one burst.
constexpr Duration kBurstGap = 2ms;
constexpr Duration kBurstMemory = 100ms;
// A lease that is wanted back within this time of its recall is being fought over.
constexpr Duration kFightMemory = 1s;
constexpr size_t kMostRecalled = 256;
constexpr size_t kMostListingsOnTheirWay = 32;
constexpr size_t kLossesKept = 1024;
constexpr Duration kTidyPause = 20ms;

}  // namespace

Metadata::Metadata(ManagerSession& session, uint64_t limitBytes)
    : session_(session),
      limitBytes_(limitBytes),
      writeBack_(session, {[this](const auto& inode) { dropIfOrphaned(inode); },
                           [this] { tasks_.spawnUncharged(forgetSoon()); }}) {
  session_.observe(*this);
  session_.endpoint().serve<catalog::Grant, catalog::Recall, catalog::Announce>(Role::kServer,
                                                                                *this);
  tasks_.spawnUncharged(tidy());
}

void Metadata::stop() {
  observer_ = nullptr;
  tasks_.cancel();
  recalls_.cancel();
  writeBack_.stop();
  for (const auto& [id, inode] : inodes_) {
    if (inode->data) std::exchange(inode->data, nullptr)->abandon();
  }
}

const std::shared_ptr<LeasedInode>& Metadata::leased(InodeId inode, Lease lease) {
  static const std::shared_ptr<LeasedInode> kMissing;
  const auto found = inodes_.find(inode);
  if (found == inodes_.end() || !found->second->allows(lease) || !session_.valid()) return kMissing;
  leastRecent_.append(*found->second);
  if (found->second->recalled()) found->second->usedAt = session_.clock().now();
  return found->second;
}

std::shared_ptr<LeasedInode> Metadata::known(InodeId inode) const {
  const auto found = inodes_.find(inode);
  return found == inodes_.end() ? nullptr : found->second;
}

Task<Result<Hold>> Metadata::hold(catalog::Acquire request) {
  // No listing covers the empty name, so asking for it would never end.
  if (request.name && request.name->empty() && !request.list) co_return Error{EINVAL};
  for (;;) {
    if (const auto& inode = leased(request.inode, request.lease)) {
      const EntryCache& entries = inode->entries;
      if (!request.name || (request.list ? entries.page(*request.name, 1).has_value()
                                         : entries.find(*request.name) != nullptr)) {
        co_return Hold(inode);
      }
    }
    const std::shared_ptr<LeasedInode> inode = known(request.inode);
    if (session_.refused()) co_return Error{EACCES, session_.failure()->message};
    if (!session_.valid()) {
      co_await session_.changed().wait();
    } else if (inode && inode->surrendering) {
      co_await inode->changed.wait();
    } else {
      if (inode) ++inode->asks;
      const Finally answered([&] {
        if (inode) --inode->asks;
      });
      const Status asked = co_await ask(request);
      if (!asked && asked.code() != catalog::kSessionLost) co_return asked.error();
      // The manager knows before the link does.
      if (!asked) co_await session_.changed().waitFor(session_.clock(), kTidyPause);
    }
  }
}

Task<Status> Metadata::ask(catalog::Acquire request) {
  const auto slot = co_await asking_.acquire();
  sendReleases();
  const Instant began = session_.clock().now();
  const auto found = recalled_.find(request.inode);
  const Recalled last = found != recalled_.end() ? found->second : Recalled{};
  if (last.interrupted && began < last.at + kBurstMemory && !session_.identity().restricted())
    request.lease = Lease::kExclusive;
  if (found != recalled_.end()) found->second.interrupted = false;
  const Status asked = co_await session_.call(request);
  if (const auto& account = currentAccount(); account && began < last.at + kFightMemory) {
    account->contended += std::max(
        session_.clock().now() - began - session_.endpoint().link().roundTrip(), Duration());
  }
  co_return asked;
}

void Metadata::prefetchListing(InodeId directory, Lease lease) {
  const std::shared_ptr<LeasedInode> inode = known(directory);
  if (inode && (inode->recalled() || (inode->lease >= lease && inode->entries.page("", 1)))) return;
  if (session_.valid() && listingsOnTheirWay_.size() < kMostListingsOnTheirWay &&
      listingsOnTheirWay_.insert(directory).second) {
    tasks_.spawnUncharged(fetchListing(directory, lease));
  }
}

Task<> Metadata::fetchListing(InodeId directory, Lease lease) {
  const catalog::Acquire request{directory, lease, "", true, lease};
  (void)co_await ask(request);
  listingsOnTheirWay_.erase(directory);
}

Task<> Metadata::prefetch(catalog::Prefetch request, Duration patience) {
  std::erase_if(request.inodes, [&](InodeId id) {
    const auto inode = known(id);
    return inode && inode->lease >= request.lease;
  });
  if (request.inodes.empty() || !session_.valid() || session_.identity().restricted()) co_return;
  const auto done = std::make_shared<WaitList>();
  tasks_.spawn(prefetchInBackground(std::move(request), done));
  if (patience > 0s) co_await done->waitFor(session_.clock(), patience);
}

Task<> Metadata::prefetchInBackground(catalog::Prefetch request, std::shared_ptr<WaitList> done) {
  const auto slot = co_await asking_.acquire();
  sendReleases();
  (void)co_await session_.call(request);
  done->wakeAll();
}

Result<InodeId> Metadata::newInodeId() {
  if (lastInode_ == UINT32_MAX) return Error{ENOSPC, "this mount is out of inode numbers; remount"};
  return InodeId{static_cast<uint64_t>(session_.id()) << 32 | ++lastInode_};
}

std::shared_ptr<LeasedInode>& Metadata::add(InodeId inode) {
  std::shared_ptr<LeasedInode>& slot = inodes_[inode];
  if (!slot) slot = std::make_shared<LeasedInode>(inode);
  leastRecent_.append(*slot);
  return slot;
}

std::shared_ptr<LeasedInode> Metadata::create(InodeId id, Inode record) {
  std::shared_ptr<LeasedInode> inode = add(id);
  inode->lease = Lease::kExclusive;
  inode->unborn = true;
  inode->dataRound = writeBack_.openRound();
  inode->record = std::move(record);
  inode->entries.markComplete();
  writeBack_.noteRecord(inode);
  recharge(*inode);
  return inode;
}

void Metadata::recharge(LeasedInode& inode) {
  size_t bytes = 0;
  if (inode.lease != Lease::kNone) {
    bytes = kInodeOverheadBytes + inode.record.target.size() + inode.entries.memoryBytes() +
            inode.record.otherParents.size() * sizeof(InodeId);
    for (const Xattr& xattr : inode.record.xattrs) bytes += sizeof xattr + weigh(xattr);
  }
  usedBytes_ += bytes - std::exchange(inode.chargedBytes, bytes);
  if (usedBytes_ > limitBytes_) untidy_.wakeAll();
}

Task<Result<std::shared_ptr<LeasedInode>>> Metadata::open(InodeId id) {
  std::shared_ptr<LeasedInode> inode = known(id);
  if (!inode || inode->opens == 0) {
    const Hold held = CO_TRY(co_await hold(id, Lease::kShared));
    inode = held.inode();
  }
  ++inode->opens;
  co_return inode;
}

void Metadata::close(const std::shared_ptr<LeasedInode>& inode) {
  if (--inode->opens != 0) return;
  if (inode->lease == Lease::kNone) {
    giveUp(inode, Lease::kNone);
  } else {
    dropIfOrphaned(inode);
  }
}

Status Metadata::lostSince(InodeId inode, uint64_t count) const {
  if (lossCount_ - count > latestLosses_.size()) return Error{EIO};
  for (size_t i = latestLosses_.size() - (lossCount_ - count); i < latestLosses_.size(); ++i) {
    if (latestLosses_[i].first == inode) return Error{latestLosses_[i].second};
  }
  return Done{};
}

void Metadata::reportLostWrite(InodeId inode, int code) {
  ++lossCount_;
  if (latestLosses_.size() == kLossesKept) latestLosses_.pop_front();
  latestLosses_.emplace_back(inode, code);
  if (observer_ != nullptr) observer_->onWriteLost(inode, code);
}

Status Metadata::handle(const Caller& caller, catalog::Grant request) {
  if (!session_.isManager(caller)) return Error{EACCES};
  for (catalog::Granted& granted : request.leases) {
    // A release that is still queued names the older grant, so the catalog will ignore it.
    const std::shared_ptr<LeasedInode> inode = add(granted.inode);
    if (inode->lease == Lease::kNone) inode->record = std::move(granted.record);
    inode->lease = granted.lease;
    inode->grant = granted.id;
    inode->usedAt = session_.clock().now();
    recharge(*inode);
    dropIfOrphaned(inode);
  }
  const auto directory = request.listing ? known(request.listing->directory) : nullptr;
  if (directory && directory->lease != Lease::kNone) {
    directory->entries.trim(writeBack_.durableRound());
    directory->entries.absorb(*request.listing);
    recharge(*directory);
  }
  return Done{};
}

Status Metadata::handle(const Caller& caller, const catalog::Recall& request) {
  if (!session_.isManager(caller)) return Error{EACCES};
  const std::shared_ptr<LeasedInode> inode = known(request.inode);
  if (!inode || inode->lease <= request.keep) {
    releases_.kept.push_back({request.inode, request.id, inode ? inode->lease : Lease::kNone,
                              inode && inode->opens > 0});
    sendReleases();
    return Done{};
  }
  const bool answering = inode->keep != Lease::kExclusive;
  inode->keep = std::min(inode->keep, request.keep);
  if (!answering) recalls_.spawnUncharged(answerRecall(inode));
  return Done{};
}

Task<Status> Metadata::handle(const Caller& /*caller*/, catalog::Announce request) {
  const std::shared_ptr<LeasedInode> inode = known(request.inode);
  return writeBack_.untilDurable(inode ? inode->dataRound : 0);
}

Task<> Metadata::answerRecall(std::shared_ptr<LeasedInode> inode) {
  co_await yield();  // a grant may have come just before: let whoever asked for it take hold
  co_await letBurstFinish(*inode);
  for (;;) {
    const bool ending = inode->keep == Lease::kNone && observer_ != nullptr;
    const Instant promised = ending ? observer_->onLeaseEnding(inode->id, true) : Instant();
    if (const Duration left = promised - session_.clock().now(); left > 0s) {
      co_await session_.clock().sleep(left);
      continue;
    }
    if (!std::exchange(inode->surrendering, true)) {
      const Instant now = session_.clock().now();
      if (recalled_.size() == kMostRecalled) recalled_.clear();
      recalled_[inode->id] = {
          now, now < inode->changedAt + kBurstGap + 2 * session_.endpoint().link().roundTrip()};
    }
    if (inode->holds > 0) {
      co_await inode->changed.wait();
    } else if (inode->round > writeBack_.durableRound()) {
      (void)co_await writeBack_.untilDurable(inode->round);
    } else {
      break;
    }
  }
  giveUp(inode, std::min(inode->keep, inode->lease));
  co_await yield();  // so that the answers to recalls that came together leave together
  sendReleases();
}

// Handing a lease over takes several round trips. A node in the middle of a burst of changes keeps
// it for about as long again, so that two busy nodes spend their time working.
Task<> Metadata::letBurstFinish(const LeasedInode& inode) {
  Clock& clock = session_.clock();
  const Duration roundTrip = session_.endpoint().link().roundTrip();
  const Instant deadline = clock.now() + std::min<Duration>(8ms + 6 * roundTrip, 100ms);
  while (inode.lease == Lease::kExclusive && clock.now() < deadline) {
    const Duration quiet = clock.now() - std::max(inode.changedAt, inode.usedAt);
    if (inode.asks == 0 && quiet >= kBurstGap) break;
    co_await clock.sleep(kBurstGap / 2);
  }
}

bool Metadata::idle(const LeasedInode& inode) const {
  if (inode.holds > 0 || inode.recalled() || inode.round > writeBack_.durableRound()) return false;
  return observer_ == nullptr ||
         observer_->onLeaseEnding(inode.id, false) <= session_.clock().now();
}

void Metadata::giveUp(std::shared_ptr<LeasedInode> inode, Lease keep) {
  const bool ends = keep == Lease::kNone && inode->lease != Lease::kNone;
  inode->lease = keep;
  inode->keep = Lease::kExclusive;
  inode->surrendering = false;
  inode->changed.wakeAll();
  if (ends) {
    inode->record = {};
    inode->entries = {};
    inode->childMisses = 0;
    if (inode->data) std::exchange(inode->data, nullptr)->abandon();
    recharge(*inode);
    if (observer_ != nullptr) observer_->onLeaseEnded(inode->id);
  }
  if (keep == Lease::kNone) inode->leaveRing();
  if (known(inode->id) != inode) return;
  if (keep == Lease::kNone && inode->opens == 0) inodes_.erase(inode->id);
  releases_.kept.push_back({inode->id, inode->grant, keep, inode->opens > 0});
  untidy_.wakeAll();
}

void Metadata::dropIfOrphaned(const std::shared_ptr<LeasedInode>& inode) {
  if (inode->lease == Lease::kNone || inode->record.links != 0 || inode->opens != 0) return;
  orphans_.push_back(inode);
  untidy_.wakeAll();
}

void Metadata::sendReleases() {
  if (!releases_.kept.empty()) session_.notify(std::exchange(releases_, {}));
}

Task<> Metadata::tidy() {
  for (;;) {
    while (releases_.kept.empty() && orphans_.empty() && usedBytes_ <= limitBytes_) {
      co_await untidy_.wait();
    }
    co_await session_.clock().sleep(kTidyPause);
    for (const auto& inode : std::exchange(orphans_, {})) {
      // Closing it or committing it brings it back here.
      if (inode->lease == Lease::kNone || inode->opens > 0) continue;
      if (inode->round > writeBack_.durableRound()) continue;
      if (idle(*inode)) {
        giveUp(inode, Lease::kNone);
      } else {
        orphans_.push_back(inode);
      }
    }
    evict();
    sendReleases();
  }
}

void Metadata::evict() {
  for (size_t left = inodes_.size(); left > 0 && usedBytes_ > limitBytes_ && leastRecent_.inRing();
       --left) {
    auto& oldest = static_cast<LeasedInode&>(leastRecent_.next());
    if (idle(oldest)) {
      giveUp(known(oldest.id), Lease::kNone);
    } else {
      leastRecent_.append(oldest);
    }
  }
}

Task<Status> Metadata::onAttached(Connection& manager) {
  releases_ = {};
  catalog::Reclaim reclaim;
  for (const auto& [id, inode] : inodes_) {
    inode->grant = {};
    reclaim.held.push_back({id, {}, inode->lease, inode->opens > 0});
  }
  const std::vector<InodeId> refused = CO_TRY(co_await manager.call(reclaim));
  for (const InodeId id : refused) {
    const std::shared_ptr<LeasedInode> inode = known(id);
    if (!inode || inode->lease == Lease::kNone) continue;
    // A round is committed whole or not at all.
    if (inode->round > writeBack_.durableRound())
      co_return Error{catalog::kSessionLost,
                      "a file that is being written is no longer within reach"};
    giveUp(inode, Lease::kNone);
  }
  co_return Done{};
}

Task<> Metadata::forgetSoon() {
  co_await yield();
  onSessionLost();
}

// Open inodes stay, without a lease, so that the next session keeps them alive if they still exist.
void Metadata::onSessionLost() {
  recalls_.cancel();
  std::vector<std::shared_ptr<LeasedInode>> all;
  all.reserve(inodes_.size());
  for (const auto& [id, inode] : inodes_) all.push_back(inode);
  std::sort(all.begin(), all.end(), [](const auto& a, const auto& b) { return a->id < b->id; });
  for (const auto& inode : all) {
    if (inode->round > writeBack_.durableRound()) reportLostWrite(inode->id, EIO);
    inode->unborn = false;
    giveUp(inode, Lease::kNone);
  }
  writeBack_.reset();
}

}  // namespace abacus
