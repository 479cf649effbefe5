// Merging forks, ending transactions and restoring snapshots.

#include "fs/manager/catalog/quotas.h"
#include "fs/manager/records.h"
#include "fs/manager/versions/service.h"
#include "rpc/task/text.h"

namespace abacus::versions {

// Takes the changes of a fork, or else the state of a snapshot, into the live directory `origin`.
struct Service::Merging {
  InodeId origin{};
  Moment fork{};
  Moment snapshot{};
  Reconciler::Rules rules;
  const Reads* reads = nullptr;
};

namespace {

using Conflicts = std::map<std::string, ConflictKind>;

Task<Result<bool>> anyChangeSince(catalog::Parts parts, Moment snapshot, std::string prefix) {
  bool found = false;
  const KeyVisitor note = [&](const std::string& /*key*/, Moment /*changed*/) {
    return !(found = true);
  };
  CO_TRY(co_await forEachChangedKey(parts, snapshot, kNow, std::move(prefix), note));
  co_return found;
}

// A directory's times and size change with each of its entries, so only its attributes count.
Result<bool> hasChanged(InodeId id, TreeAt& base, TreeAt& ours) {
  const std::optional<Inode> was = TRY(base.inode(id));
  if (!was) return false;
  const std::optional<Inode> is = TRY(ours.inode(id));
  if (!is) return true;
  const Difference difference = Difference::between(*was, *is);
  return difference.matters() ||
         (!was->isDirectory() && (difference.time || was->ctime != is->ctime));
}

// Adds what a transaction has read that is no longer so. `began` is its snapshot of the origin.
Task<Status> checkReads(catalog::Parts parts, const Reads& reads, Moment began, TreeAt& base,
                        TreeAt& ours, Conflicts& conflicts) {
  std::set<InodeId> inodes;
  std::vector<Name> names;
  Pace pace;
  if (reads.everything) {
    const bool changed = CO_TRY(co_await anyChangeSince(parts, began, ""));
    if (changed) inodes.insert(base.root());
  }
  for (const InodeId read : reads.inodes) {
    co_await pace.step();
    const bool changed = CO_TRY(hasChanged(base.shown(read), base, ours));
    if (changed) inodes.insert(base.shown(read));
  }
  for (const InodeId listed : reads.listed) {
    co_await pace.step();
    const InodeId id = base.shown(listed);
    const bool changed =
        CO_TRY(co_await anyChangeSince(parts, began, makeKey(catalog::kEntryKey, id)));
    if (changed) inodes.insert(id);
  }
  for (const ReadName& read : reads.names) {
    co_await pace.step();
    Name name{base.shown(read.directory), read.name};
    const std::optional<Entry> was = CO_TRY(base.entry(name));
    const std::optional<Entry> is = CO_TRY(ours.entry(name));
    if (inodeIn(was) != inodeIn(is)) names.push_back(std::move(name));
  }
  for (const InodeId id : inodes) {
    std::string path = CO_TRY(co_await base.pathOf(id));
    conflicts.try_emplace(std::move(path), ConflictKind::kReadChanged);
  }
  for (const Name& name : names) {
    std::string path = CO_TRY(co_await base.pathOf(name));
    conflicts.try_emplace(std::move(path), ConflictKind::kReadChanged);
  }
  co_return Done{};
}

// A transaction names what it has read, and must not learn of anything else by that.
Status checkOwnReads(const catalog::VersionTable& versions, const Reads& reads, Moment fork) {
  const auto isOwn = [&](InodeId id) { return versions.versionOf(id) == fork; };
  const bool own = std::all_of(reads.inodes.begin(), reads.inodes.end(), isOwn) &&
                   std::all_of(reads.listed.begin(), reads.listed.end(), isOwn) &&
                   std::all_of(reads.names.begin(), reads.names.end(),
                               [&](const ReadName& name) { return isOwn(name.directory); });
  if (!own) return Error{EINVAL, "a transaction claims to have read something outside itself"};
  return Done{};
}

// A hard link may have kept a file alive outside the tree. A restore leaves that one alone, and
// makes a new file of the snapshot's.
Task<Status> renumberEscaped(ChangeSet& changes, TreeAt& snapshot, TreeAt& live) {
  Pace pace;
  for (const InodeId id : std::vector(changes.inodes.begin(), changes.inodes.end())) {
    co_await pace.step();
    const std::optional<Inode> record = CO_TRY(live.anywhere(id));
    if (!record || record->isDirectory()) continue;
    const bool inside = CO_TRY(live.has(id, *record));
    if (!inside) changes.inodes.insert(snapshot.renumber(id));
  }
  co_return Done{};
}

Outcome outcomeOf(const Conflicts& conflicts) {
  Outcome outcome{.conflictCount = conflicts.size()};
  size_t bytes = 0;
  for (const auto& [path, kind] : conflicts) {
    // A receipt must fit in one entry of the journal.
    bytes += path.size();
    if (outcome.conflicts.size() < kMostConflictsNamed && bytes < 256 * kKiB)
      outcome.conflicts.push_back({kind, path});
  }
  return outcome;
}

}  // namespace

// Which inodes it must take is known only from the plan. If a node had to be let in while they were
// being recalled, the plan is made again.
Task<Result<Outcome>> Service::reconcile(Asking& asking, Merging merging,
                                         catalog::LeaseClaim& claim) {
  const bool restoring = merging.fork == Moment{};
  const catalog::ForkRecord fork =
      restoring ? catalog::ForkRecord{} : *parts_.versions.fork(merging.fork);
  for (;;) {
    claim.takeDisturbed();
    TreeAt ours(parts_, merging.origin, kNow);
    TreeAt theirs = restoring ? TreeAt(parts_, merging.origin, merging.snapshot)
                              : TreeAt(parts_, fork.root, kNow, merging.fork);
    std::optional<TreeAt> marked;
    TreeAt& base = restoring ? ours : marked.emplace(parts_, fork.root, fork.mark, merging.fork);
    ChangeSet changes = CO_TRY(co_await changesBetween(
        parts_, restoring ? merging.snapshot : fork.mark, kNow, base, theirs));
    if (restoring) CO_TRY(co_await renumberEscaped(changes, theirs, ours));
    const bool wrote = !changes.inodes.empty() || !changes.names.empty();
    Reconciler reconciler(parts_, base, theirs, ours, merging.rules);
    CO_TRY(co_await reconciler.run(std::move(changes)));
    Conflicts conflicts = CO_TRY(co_await reconciler.conflicts());
    // One that has changed nothing counts as having run at the moment that it began.
    if (merging.reads != nullptr && wrote)
      CO_TRY(co_await checkReads(parts_, *merging.reads, fork.base, base, ours, conflicts));
    Outcome outcome = outcomeOf(conflicts);
    if (!conflicts.empty() && merging.rules.prefer == Prefer::kNeither)
      co_return std::move(outcome);

    Rewrite rewrite = CO_TRY(co_await reconciler.rewrite());
    for (const Rewrite::Step& step : rewrite.steps) claim.take(step.inode);
    if (merging.reads != nullptr) claim.takeVersion(merging.fork);
    CO_TRY(co_await claim.untilHeld());
    if (claim.takeDisturbed()) continue;
    CO_TRY(permitLive(asking, merging.origin, Need::kSee));
    CO_TRY(parts_.quotas.take(reconciler.growth(), asking.tight));
    outcome.applied = true;
    outcome.changes = rewrite.steps.size();
    const std::function<void(Batch&)> finish = [&](Batch& batch) {
      if (merging.reads != nullptr) {
        parts_.versions.endFork(merging.fork, batch);
        parts_.versions.releaseBase(merging.fork, batch);
      } else if (!restoring) {
        parts_.versions.markFork(merging.fork, batch);
      }
      addReceipt(asking, outcome, batch);
    };
    CO_TRY(co_await applyRewrite(parts_, std::move(rewrite), finish));
    co_await untilDurable();
    co_return std::move(outcome);
  }
}

Answer<RestoreSnapshot> Service::run(Asking& asking, const RestoreSnapshot& request) {
  CO_TRY(permitLive(asking, request.directory, Need::kOwn));
  TreeLocks::Lock lock(locks_, {request.directory});
  co_await lock.untilHeld();
  const Moment snapshot = CO_TRY(findSnapshot(request.directory, request.name));
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(request.directory);
  CO_TRY(co_await claim.untilHeld());
  const Merging merging{request.directory, {}, snapshot, {Prefer::kFork}};
  co_return co_await reconcile(asking, merging, claim);
}

Task<Result<Outcome>> Service::mergeFork(Asking& asking, Merging merging) {
  const InodeId root = parts_.versions.fork(merging.fork)->root;
  const auto check = [&]() -> Status {
    const catalog::ForkRecord* fork = parts_.versions.fork(merging.fork);
    const Result<Inode> own = parts_.names.committed(root);
    if (fork == nullptr || fork->ended || !own || own->links == 0)
      return Error{ENOENT, "the fork has been removed"};
    const Result<Inode> origin =
        permitLive(asking, merging.origin, merging.reads != nullptr ? Need::kWrite : Need::kOwn);
    if (origin.code() == ENOENT)
      return Error{
          ENOENT,
          "the fork's origin is gone, so there is nothing to merge into; the fork is unchanged"};
    if (!origin) return origin.error();
    if (parts_.names.isBeneath(root, merging.origin) ||
        parts_.names.isBeneath(merging.origin, root))
      return Error{EINVAL,
                   "a fork that lies within its origin cannot be merged; copy its files instead"};
    return Done{};
  };
  CO_TRY(check());
  TreeLocks::Lock lock(locks_, {root, merging.origin});
  co_await lock.untilHeld();
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(root);
  claim.quiesce(merging.origin);
  CO_TRY(co_await claim.untilHeld());
  CO_TRY(check());
  co_return co_await reconcile(asking, merging, claim);
}

Answer<Merge> Service::run(Asking& asking, const Merge& request) {
  CO_TRY(permitLive(asking, request.directory, Need::kRead));
  const catalog::ForkRecord* fork = parts_.versions.forkRootedAt(request.directory);
  if (fork == nullptr)
    co_return Error{EINVAL, "that is not a fork; name a directory that 'abacus fork' made"};
  const Merging merging{
      fork->origin, parts_.versions.versionOf(request.directory), {}, {request.prefer}};
  co_return co_await mergeFork(asking, merging);
}

Answer<End> Service::run(Asking& asking, const End& request) {
  const catalog::ForkRecord* fork = parts_.versions.forkRootedAt(request.directory);
  if (fork == nullptr || fork->owner != asking.session || fork->ended)
    co_return Error{
        ESTALE, "the transaction has ended, and changed nothing; its client may have been cut off"};
  const Moment moment = parts_.versions.versionOf(request.directory);
  if (request.reads) {
    CO_TRY(checkOwnReads(parts_.versions, *request.reads, moment));
    const Merging merging{fork->origin, moment, {}, {.strict = true}, &*request.reads};
    co_return co_await mergeFork(asking, merging);
  }
  Batch batch;
  parts_.versions.endFork(moment, batch);
  CO_TRY(co_await commit(asking, batch, Outcome{}));
  // So that the origin is no edge on return. If this fails, the cleaner tries again.
  (void)co_await cleaner_.releaseBase(moment);
  co_return Outcome{};
}

}  // namespace abacus::versions
