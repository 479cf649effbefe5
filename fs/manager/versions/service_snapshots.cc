// Taking, deleting, listing and comparing snapshots, by hand and on a schedule.

#include <algorithm>

#include "fs/manager/versions/diff.h"
#include "fs/manager/versions/schedule.h"
#include "fs/manager/versions/service.h"
#include "rpc/task/log.h"

namespace abacus::versions {
namespace {

constexpr Duration kSchedulePause = 1s;
constexpr size_t kMostDiffPageBytes = 8 * kMiB;

Status checkMayDelete(const catalog::SnapshotRecord& snapshot, const Identity& identity,
                      const Actor& actor) {
  if (identity.restricted() && snapshot.maker != identity.id)
    return Error{EPERM,
                 "a restricted client may delete only the snapshots that its credential took"};
  if (!actor.privileged && actor.user.uid != 0 && actor.user.uid != snapshot.info.uid)
    return Error{EPERM, "only root and the user who took a snapshot may delete it"};
  return Done{};
}

}  // namespace

Result<Moment> Service::findSnapshot(InodeId directory, const std::string& name) const {
  TRY(checkName("a snapshot", name));
  const catalog::Tree* tree = parts_.versions.tree(directory);
  if (tree != nullptr && tree->named.contains(name)) return tree->named.at(name);
  return Error{ENOENT, concat("the directory has no snapshot called ", name)};
}

Status Service::checkSnapshotRoom(InodeId directory, const std::string& name) const {
  const Result<Moment> taken = findSnapshot(directory, name);
  if (taken) return Error{EEXIST, concat("the directory already has a snapshot called ", name)};
  if (taken.code() != ENOENT) return taken.error();
  const catalog::Tree* tree = parts_.versions.tree(directory);
  if (tree != nullptr && tree->named.size() >= kMostSnapshotsOfADirectory) {
    return Error{EMLINK, concat("the directory has reached the limit of ",
                                kMostSnapshotsOfADirectory, " snapshots; delete one first")};
  }
  return checkVolumeRoom();
}

Status Service::checkVolumeRoom() const {
  if (parts_.versions.countSnapshots() - parts_.versions.dying().size() >=
      kMostSnapshotsOfAVolume) {
    return Error{EMLINK, concat("the volume has reached the limit of ", kMostSnapshotsOfAVolume,
                                " snapshots; delete one first")};
  }
  return checkCatalogRoom(parts_.sessions.map());
}

Answer<TakeSnapshot> Service::take(Asking& asking, const TakeSnapshot& request, Period period) {
  const InodeId directory = request.directory;
  CO_TRY(permitLive(asking, directory, Need::kOwn));
  TreeLocks::Lock lock(locks_, {directory});
  co_await lock.untilHeld();
  CO_TRY(checkSnapshotRoom(directory, request.name));
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(directory);
  if (const catalog::Tree* tree = parts_.versions.tree(directory))
    claim.take(tree->record.snapshotsDirectory);
  CO_TRY(co_await claim.untilHeld());
  CO_TRY(permitLive(asking, directory, Need::kOwn));

  const SnapshotInfo info{request.name, parts_.clock().wallNs(), asking.actor.user.uid, period};
  const CredentialId maker = asking.identity.restricted() ? asking.identity.id : CredentialId{};
  Batch batch;
  const Moment snapshot = parts_.versions.addSnapshot({directory, info, maker}, batch);
  parts_.versions.aliasIn(snapshot, directory);  // so that listing the snapshots writes nothing
  co_return co_await commit(asking, batch, Done{});
}

Answer<DeleteSnapshot> Service::run(Asking& asking, const DeleteSnapshot& request) {
  const InodeId directory = request.directory;
  CO_TRY(permitLive(asking, directory, Need::kOwn));
  TreeLocks::Lock lock(locks_, {directory});
  co_await lock.untilHeld();
  const Moment snapshot = CO_TRY(findSnapshot(directory, request.name));
  CO_TRY(checkMayDelete(*parts_.versions.snapshot(snapshot), asking.identity, asking.actor));
  const catalog::Tree& tree = *parts_.versions.tree(directory);
  catalog::LeaseClaim claim(parts_);
  claim.take(tree.record.snapshotsDirectory);
  claim.takeVersion(snapshot);
  if (tree.named.size() == 1) claim.quiesce(directory);  // its standing changes
  CO_TRY(co_await claim.untilHeld());
  Batch batch;
  parts_.versions.dropName(snapshot, batch);
  co_return co_await commit(asking, batch, Done{});
}

Answer<ListSnapshots> Service::run(Asking& asking, const ListSnapshots& request) {
  CO_TRY(permit(asking, request.directory, Need::kRead));
  SnapshotList list;
  const catalog::Tree* tree = parts_.versions.tree(request.directory);
  if (tree == nullptr) co_return list;
  list.schedule = tree->record.schedule;
  for (const Moment moment : tree->living) {
    const SnapshotInfo& info = parts_.versions.snapshot(moment)->info;
    if (!info.name.empty()) list.snapshots.push_back(info);
  }
  co_return std::move(list);
}

// A schedule deletes the snapshots that it has taken, so it is as much an admin's as they are.
Answer<SetSchedule> Service::run(Asking& asking, const SetSchedule& request) {
  CO_TRY(permitLive(asking, request.directory, Need::kOwn));
  if (asking.identity.restricted() || !asking.actor.privileged)
    co_return Error{EPERM, "only root may set a schedule, and not with a restricted credential"};
  CO_TRY(checkSchedule(request.schedule));
  const catalog::Tree* tree = parts_.versions.tree(request.directory);
  catalog::TreeRecord record = tree != nullptr ? tree->record : catalog::TreeRecord{};
  record.schedule = request.schedule;
  Batch batch;
  parts_.versions.setTree(request.directory, record, batch);
  co_return co_await commit(asking, batch, Done{});
}

Task<> Service::keepSchedules() {
  co_await parts_.sessions.untilRecovered();
  for (;;) {
    co_await parts_.clock().sleep(kSchedulePause);
    std::vector<InodeId> scheduled;
    for (const auto& [root, tree] : parts_.versions.trees()) {
      if (!tree.record.schedule.empty() && !following_.contains(root)) scheduled.push_back(root);
    }
    std::sort(scheduled.begin(), scheduled.end());
    // A restored catalog is being checked against the stores.
    if (parts_.sessions.restoring()) continue;
    for (const InodeId root : scheduled) tasks_.spawnUncharged(followSchedule(root));
  }
}

Task<> Service::followSchedule(InodeId directory) {
  following_.insert(directory);
  std::string failure;
  for (const Retention retention : std::vector(parts_.versions.tree(directory)->record.schedule)) {
    const Status followed = co_await followRetention(directory, retention);
    if (!followed) failure = followed.error().describe();
  }
  if (!failure.empty() && scheduleFailures_[directory] != failure)
    logWarning("cannot follow the snapshot schedule of inode ", directory, ": ", failure);
  scheduleFailures_[directory] = failure;
  if (failure.empty()) scheduleFailures_.erase(directory);
  following_.erase(directory);
}

// It keeps nothing but the snapshots themselves, so any manager goes on where the last one stopped.
Task<Status> Service::followRetention(InodeId directory, Retention retention) {
  Asking manager{.actor = {.privileged = true}};
  const ListSnapshots listing{{}, directory};
  SnapshotList list = CO_TRY(co_await run(manager, listing));
  std::vector<SnapshotInfo>& own = list.snapshots;
  std::erase_if(own, [&](const SnapshotInfo& each) { return each.period != retention.period; });
  const std::string name = scheduledName(retention.period, parts_.clock().wallNs());
  const auto isCurrent = [&](const SnapshotInfo& each) { return each.name.starts_with(name); };
  if (std::none_of(own.begin(), own.end(), isCurrent)) {
    // A user may have taken the name.
    TakeSnapshot due{{}, directory, name};
    for (int number = 2; findSnapshot(directory, due.name); ++number)
      due.name = concat(name, '.', number);
    CO_TRY(co_await take(manager, due, retention.period));
  }
  std::erase_if(own, isCurrent);
  for (size_t i = 0; i + retention.keep <= own.size(); ++i) {
    const DeleteSnapshot expired{{}, directory, own[i].name};
    CO_TRY(co_await run(manager, expired));
  }
  co_return Done{};
}

Answer<Diff> Service::run(Asking& asking, const Diff& request) {
  using Version = std::pair<InodeId, Moment>;
  const auto versionOf = [&](InodeId directory) -> Result<Version> {
    TRY(permit(asking, directory, Need::kInspect));
    const auto origin =
        isInSnapshot(directory) ? parts_.versions.originOf(directory) : std::nullopt;
    return origin ? Version{origin->inode, origin->at} : Version{directory, kNow};
  };
  const Version from = CO_TRY(versionOf(request.directory));
  const Version to = CO_TRY(versionOf(request.other));
  if (from.first != to.first) {
    co_return Error{EINVAL,
                    "those are not versions of one directory; compare two of its snapshots, or one "
                    "with the directory itself"};
  }
  const Moment earlier = std::min(from.second, to.second);
  const Moment later = std::max(from.second, to.second);
  if (earlier == later) co_return DiffPage{};
  if (later == kNow) CO_TRY(co_await writeBackBeneath(parts_, to.first));

  TreeAt before(parts_, from.first, from.second);
  TreeAt after(parts_, to.first, to.second);
  ChangeSet changes = CO_TRY(co_await changesBetween(parts_, earlier, later, before, after));
  std::vector<Change> all = CO_TRY(co_await describeChanges(std::move(changes), before, after));
  for (const InodeId directory : {request.directory, request.other}) CO_TRY(versionOf(directory));
  DiffPage page;
  size_t bytes = 0;
  for (Change& change : all) {
    if (change.path <= request.after) continue;
    page.more = bytes > kMostDiffPageBytes && change.path != page.changes.back().path;
    if (page.more) break;
    bytes += sizeof change + change.path.size() + change.oldPath.size();
    page.changes.push_back(std::move(change));
  }
  co_return std::move(page);
}

}  // namespace abacus::versions
