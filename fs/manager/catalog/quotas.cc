#include "fs/manager/catalog/quotas.h"

#include <algorithm>

#include "fs/manager/catalog/lease_claim.h"
#include "rpc/task/text.h"

namespace abacus::catalog {
namespace {

// A node gets this part of the room that is left, so that others find some too.
constexpr uint64_t kCreditShare = 8;
constexpr Amount kMostCredit{4 * kGiB, 65536};
// How long a node has to spend its credit before another node's request can make it void.
constexpr Duration kTimeToSpend = 100ms;

uint64_t creditFor(uint64_t least, uint64_t room, uint64_t most) {
  return least == 0 ? 0 : std::max(least, std::min(room / kCreditShare, most));
}

}  // namespace

Quotas::Quotas(const Parts& parts) : parts_(parts) {
  parts_.endpoint.serve<GetCredit>(Role::kRestricted, *this);
}

Amount Quotas::limitOf(InodeId root) const {
  const Tree* tree = parts_.versions.tree(root);
  return tree != nullptr ? tree->record.limit : kUnlimited;
}

Error Quotas::exceeded(InodeId root) const {
  const Result<Inode> record = parts_.names.committed(root);
  const std::string name = record && !record->name.empty() ? record->name : concat("inode ", root);
  return {EDQUOT, concat("that would exceed the quota on ", root == kRootInode ? "/" : name)};
}

std::shared_ptr<Quotas::Round> Quotas::roundOf(InodeId root) {
  if (const auto found = rounds_.find(root); found != rounds_.end()) return found->second;
  std::erase_if(rounds_, [this](const auto& each) { return limitOf(each.first) == kUnlimited; });
  const auto round = std::make_shared<Round>();
  round->number = parts_.endpoint.environment().random.next();
  return rounds_[root] = round;
}

std::vector<InodeId> Quotas::above(InodeId directory) const {
  std::vector<InodeId> roots = parts_.names.edgesAbove(directory);
  std::erase_if(roots, [this](InodeId root) { return limitOf(root) == kUnlimited; });
  return roots;
}

Result<Standing> Quotas::standingOf(InodeId id, const Inode& record) {
  Standing standing;
  for (const InodeId root : parts_.names.edgesAbove(record.isDirectory() ? id : record.parent)) {
    const Tree& tree = *parts_.versions.tree(root);
    const ForkRecord* fork = parts_.versions.fork(tree.fork);
    if (fork != nullptr && fork->ended && fork->owner != SessionId{}) return Error{ESTALE};
    if (standing.tree == InodeId{}) standing.tree = root;
    if (root == id) standing.hasSnapshots = !tree.named.empty();
    if (tree.hasQuota()) standing.quotas.push_back({root, roundOf(root)->number});
  }
  return standing;
}

std::map<InodeId, Amount> Quotas::openOrphans(InodeId root) const {
  std::map<InodeId, Amount> found;
  for (const InodeId orphan : parts_.orphans.all()) {
    if (!parts_.leases.isOpen(orphan)) continue;
    const Result<Inode> record = parts_.names.committed(orphan);
    if (record && record->trueLinks() == 0 && parts_.names.isBeneath(record->parent, root))
      found[orphan] = amountOf(*record);
  }
  return found;
}

Result<Amount> Quotas::usedOf(InodeId root) const {
  Amount used = TRY(parts_.names.usage(root));
  for (const auto& [orphan, amount] : openOrphans(root)) used += amount;
  return used;
}

// A rewrite has taken all its room from the round, but only part of it is in the usage yet.
bool Quotas::isBeingRewritten(InodeId root) const {
  const std::set<Moment>& undos = parts_.versions.undos();
  return std::any_of(undos.begin(), undos.end(), [&](Moment undo) {
    const InodeId other = parts_.versions.snapshot(undo)->root;
    return parts_.names.isBeneath(other, root) || parts_.names.isBeneath(root, other);
  });
}

void Quotas::startRound(InodeId root, const Amount& used) {
  Round& round = *roundOf(root);
  ++round.number;
  round.started = true;
  round.room = limitOf(root) - used;
  round.restrictedBytes.clear();
  round.lastGivenTo = {};
}

Task<Status> Quotas::settle(InodeId root) {
  LeaseClaim claim(parts_);
  claim.quiesce(root);
  CO_TRY(co_await claim.untilHeld());
  // A node says whether it still has a file open only when it gives up the lease.
  for (const auto& [orphan, amount] : openOrphans(root)) claim.take(orphan);
  CO_TRY(co_await claim.untilHeld());
  while (isBeingRewritten(root)) co_await parts_.versions.rewritten().wait();
  const Amount used = CO_TRY(usedOf(root));
  startRound(root, used);
  co_return Done{};
}

Status Quotas::take(const std::map<InodeId, Amount>& growth, std::vector<InodeId>& tight) {
  tight.clear();
  for (const auto& [root, amount] : growth) {
    if (!roundOf(root)->room.covers(amount)) tight.push_back(root);
  }
  if (!tight.empty()) return exceeded(tight.front());
  for (const auto& [root, amount] : growth) roundOf(root)->room -= amount;
  return Done{};
}

Status Quotas::permitCommit(SessionId session, const Commit& commit) {
  if (parts_.versions.trees().empty()) return Done{};
  std::map<InodeId, uint64_t> growth;
  for (const InodeChange& change : commit.inodes) {
    const Inode old = TRY(parts_.names.committed(change.inode));
    if (change.record.size <= old.size) continue;
    for (const InodeId root : above(old.parent))
      growth[root] = (Amount{growth[root]} + Amount{change.record.size - old.size}).bytes;
  }
  for (const auto& [root, bytes] : growth) {
    Round& round = *roundOf(root);
    // The last manager may have given the credit.
    const Amount used = TRY(parts_.names.usage(root));
    if (bytes > (round.started ? round.restrictedBytes[session] : (limitOf(root) - used).bytes))
      return exceeded(root);
  }
  for (const auto& [root, bytes] : growth) {
    if (Round& round = *roundOf(root); round.started) round.restrictedBytes[session] -= bytes;
  }
  return Done{};
}

Answer<GetCredit> Quotas::handle(Caller caller, GetCredit request) {
  const SessionId session = CO_TRY(parts_.sessions.of(caller));
  const Identity& peer = caller->peer();
  const InodeId root = request.root;
  if (peer.restricted()) {
    CO_TRY(checkAccess(peer.rights, peer.rights.readOnly ? Access::kRead : Access::kWrite,
                       Access::kWrite));
    if (!parts_.names.isBeneath(InodeId{peer.rights.subtree}, root))
      CO_TRY(parts_.authorizer.permit(session, root, Access::kSee));
  }
  const std::shared_ptr<Round> round = roundOf(root);
  const auto turn = co_await round->turn.acquire();
  if (limitOf(root) == kUnlimited) {
    round->room = kUnlimited;  // the node's standing is out of date
  } else if (!round->room.covers(request.least)) {
    const Duration left = round->lastGivenAt + kTimeToSpend - parts_.clock().now();
    if (round->lastGivenTo != SessionId{} && round->lastGivenTo != session && left > 0s)
      co_await parts_.clock().sleep(left);
    // Like any other call, a write waits for as long as the servers do.
    Status settled = co_await settle(root);
    while (settled.code() == EBUSY && caller->open()) settled = co_await settle(root);
    CO_TRY(settled);
  }
  CO_TRY(parts_.sessions.of(caller));
  if (!round->room.covers(request.least)) co_return exceeded(root);
  const Amount amount{creditFor(request.least.bytes, round->room.bytes, kMostCredit.bytes),
                      creditFor(request.least.files, round->room.files, kMostCredit.files)};
  round->room -= amount;
  round->lastGivenTo = session;
  round->lastGivenAt = parts_.clock().now();
  if (peer.restricted()) round->restrictedBytes[session] += amount.bytes;
  caller->notify(GiveCredit{{root, round->number}, amount});
  co_return Done{};
}

}  // namespace abacus::catalog
