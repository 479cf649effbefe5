// Making forks, and the private forks of transactions.

#include <algorithm>

#include "fs/manager/catalog/quotas.h"
#include "fs/manager/versions/service.h"
#include "rpc/task/text.h"

namespace abacus::versions {
namespace {

// Reading what a fork has not changed takes a step for each fork that it came through.
constexpr size_t kMostForksDeep = 64;

}  // namespace

Status Service::checkForkRoom(const Asking& asking, InodeId directory) const {
  const auto& forks = parts_.versions.forks();
  if (forks.size() >= kMostForks)
    return Error{EMLINK, concat("the volume has reached the limit of ", kMostForks,
                                " forks and transactions")};
  const auto isOwn = [&](const auto& each) {
    return each.second.owner == asking.session && !each.second.ended;
  };
  if (static_cast<size_t>(std::count_if(forks.begin(), forks.end(), isOwn)) >=
      kMostTransactionsOfASession)
    return Error{
        EMLINK, concat("a client may have ", kMostTransactionsOfASession, " transactions at once")};
  size_t depth = 0;
  for (auto origin = parts_.versions.originOf(directory); origin;
       origin = parts_.versions.originOf(origin->inode))
    ++depth;
  if (depth >= kMostForksDeep) {
    return Error{ELOOP, concat("that would be a fork of more than the limit of ", kMostForksDeep,
                               " forks; remove the earlier ones")};
  }
  return checkVolumeRoom();
}

// The mark comes last, so that it sees the root in its place.
InodeId Service::plantFork(InodeId directory, SessionId owner, const Name& place,
                           catalog::Edit& edit, Batch& batch) {
  catalog::VersionTable& versions = parts_.versions;
  const auto origin = isInSnapshot(directory) ? versions.originOf(directory) : std::nullopt;
  if (origin) versions.pin(origin->version);
  const Moment base = origin ? origin->version : versions.addSnapshot({directory}, batch);
  const Moment fork = versions.addFork(origin ? origin->inode : directory, base, owner, batch);
  const InodeId root = versions.fork(fork)->root;
  Inode record = parts_.names.committed(root).take();
  record.parent = place.directory;
  edit.put(root, std::move(record));
  if (owner == SessionId{}) edit.setEntry(place.directory, place.text, Entry{root, S_IFDIR});
  edit.apply(batch);
  versions.markFork(fork, batch);
  return root;
}

Answer<MakeFork> Service::run(Asking& asking, const MakeFork& request) {
  const InodeId source = request.directory;
  const Name place{request.other, request.name};
  const auto check = [&]() -> Result<Inode> {
    TRY(checkName("a fork", place.text));
    TRY(permit(asking, source, Need::kInspect));
    if (!isInSnapshot(source)) TRY(permitLive(asking, source, Need::kRead));
    if (isInSnapshot(source) && !parts_.versions.originOf(source))
      return Error{EINVAL, "that is the list of snapshots; name one of them"};
    Inode parent = TRY(permitLive(asking, place.directory, Need::kWrite));
    if (parts_.names.isBeneath(place.directory, source))
      return Error{EINVAL, "a directory cannot be forked into itself"};
    const std::optional<Entry> taken = TRY(parts_.names.entry(place.directory, place.text));
    if (taken) return Error{EEXIST, concat(place.text, " exists already")};
    TRY(checkForkRoom(asking, source));
    return parent;
  };
  CO_TRY(check());
  TreeLocks::Lock lock(locks_, {source, place.directory});
  co_await lock.untilHeld();
  catalog::LeaseClaim claim(parts_);
  if (!isInSnapshot(source)) claim.quiesce(source);
  claim.take(place.directory);
  CO_TRY(co_await claim.untilHeld());
  Inode parent = CO_TRY(check());
  const Amount amount = CO_TRY(parts_.names.usage(source));
  CO_TRY(takeRoom(asking, place.directory, amount + Amount{.files = 1}));

  ++parent.entries;
  ++parent.links;
  parent.mtime = parent.ctime = FileTime::fromNs(parts_.clock().wallNs());
  catalog::Edit edit(parts_);
  edit.put(place.directory, std::move(parent));
  Batch batch;
  plantFork(source, {}, place, edit, batch);
  co_return co_await commit(asking, batch, Done{});
}

// What it adds counts in no directory until it is merged, so it gets a quota of its own.
Answer<Begin> Service::run(Asking& asking, const Begin& request) {
  const InodeId directory = request.directory;
  CO_TRY(permitLive(asking, directory, Need::kWrite));
  TreeLocks::Lock lock(locks_, {directory});
  co_await lock.untilHeld();
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(directory);
  CO_TRY(co_await claim.untilHeld());
  CO_TRY(permitLive(asking, directory, Need::kWrite));
  CO_TRY(checkForkRoom(asking, directory));
  if (!parts_.sessions.exists(asking.session)) co_return Error{catalog::kSessionLost};
  const Amount own = CO_TRY(parts_.names.usage(directory));
  catalog::TreeRecord tree;
  for (const InodeId root : parts_.quotas.above(directory)) {
    const Amount used = CO_TRY(parts_.names.usage(root));
    const Amount limit = parts_.versions.tree(root)->record.limit;
    const Amount most = limit - used + own;
    if (limit.bytes != kNoLimit) tree.limit.bytes = std::min(tree.limit.bytes, most.bytes);
    if (limit.files != kNoLimit) tree.limit.files = std::min(tree.limit.files, most.files);
  }

  catalog::Edit edit(parts_);
  Batch batch;
  const InodeId root = plantFork(directory, asking.session, {directory}, edit, batch);
  parts_.versions.setTree(root, tree, batch);
  co_return co_await commit(asking, batch, root);
}

}  // namespace abacus::versions
