@0xde92197f2f1cfb6b;

using T = import "/rpc/task/types.capnp";
using import "/volume/access.capnp".User;
using import "/volume/amount.capnp".Amount;
using import "/volume/content.capnp".Range;

$T.namespace("abacus::versions");

struct Actor {
  user @0 :User;
  privileged @1 :T.Flag;
  request @2 :UInt64;
}

enum Period {
  none @0;
  minutely @1;
  hourly @2;
  daily @3;
  weekly @4;
  monthly @5;
}

struct Retention {
  period @0 :T.Choice;  # Period
  keep @1 :UInt32;
}

struct SnapshotInfo {
  name @0 :Data;
  takenNs @1 :Int64;
  uid @2 :UInt32;
  period @3 :T.Choice;  # Period
}

struct TakeSnapshot {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  name @2 :Data;
}

struct DeleteSnapshot {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  name @2 :Data;
}

struct SnapshotList {
  snapshots @0 :List(SnapshotInfo);
  schedule @1 :List(Retention);
}

struct ListSnapshots {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
}

struct SetSchedule {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  schedule @2 :List(Retention);
}

struct FindSnapshots {
  directory @0 :UInt64;  # InodeId
}

enum ChangeKind {
  added @0;
  changed @1;
  renamed @2;
  removed @3;
}

struct Change {
  kind @0 :T.Choice;  # ChangeKind
  type @1 :UInt16;
  path @2 :Data;
  oldPath @3 :Data;
}

struct DiffPage {
  changes @0 :List(Change);
  more @1 :T.Flag;
}

struct Diff {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  other @2 :UInt64;  # InodeId
  after @3 :Data;
}

struct MakeFork {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  other @2 :UInt64;  # InodeId
  name @3 :Data;
}

enum ConflictKind {
  bothChanged @0;
  changedAndRemoved @1;
  twoRenames @2;
  madeTwice @3;
  readChanged @4;
}

struct Conflict {
  kind @0 :T.Choice;  # ConflictKind
  path @1 :Data;
}

struct Outcome {
  applied @0 :T.Flag;
  changes @1 :UInt64;
  conflictCount @2 :UInt64;
  conflicts @3 :List(Conflict);
}

struct RestoreSnapshot {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  name @2 :Data;
}

enum Prefer {
  neither @0;
  fork @1;
  origin @2;
}

struct Merge {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  prefer @2 :T.Choice;  # Prefer
}

struct Begin {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
}

struct ReadName {
  directory @0 :UInt64;  # InodeId
  name @1 :Data;
}

struct Reads {
  inodes @0 :Data $T.width(8);  # InodeId
  names @1 :List(ReadName);
  listed @2 :Data $T.width(8);  # InodeId
  everything @3 :T.Flag;
}

struct End {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  reads @2 :List(Reads) $T.optional;
}

struct ShareData {
  actor @0 :Actor;
  source @1 :UInt64;  # InodeId
  target @2 :UInt64;  # InodeId
  range @3 :Range;
  dropPrivileges @4 :T.Flag;
}

struct SetQuota {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  bytes @2 :Data $T.width(8) $T.optional;
  files @3 :Data $T.width(8) $T.optional;
}

struct QuotaUse {
  limit @0 :Amount;
  used @1 :Amount;
}

enum Detail {
  committed @0;
  exact @1;
  withSnapshots @2;
}

struct UsageReport {
  used @0 :Amount;
  limit @1 :Amount;
  quotas @2 :List(QuotaUse);
  snapshots @3 :UInt64;
  snapshotBytes @4 :UInt64;
}

struct GetUsage {
  actor @0 :Actor;
  directory @1 :UInt64;  # InodeId
  detail @2 :T.Choice;  # Detail
}

interface Methods {
  takeSnapshot @0 TakeSnapshot -> T.Done $T.method("versions.take-snapshot");
  deleteSnapshot @1 DeleteSnapshot -> T.Done $T.method("versions.delete-snapshot");
  listSnapshots @2 ListSnapshots -> SnapshotList $T.method("versions.list-snapshots");
  setSchedule @3 SetSchedule -> T.Done $T.method("versions.set-schedule");
  findSnapshots @4 FindSnapshots -> T.UInt64Box $T.method("versions.find-snapshots");
  diff @5 Diff -> DiffPage $T.method("versions.diff");
  makeFork @6 MakeFork -> T.Done $T.method("versions.make-fork");
  restoreSnapshot @7 RestoreSnapshot -> Outcome $T.method("versions.restore-snapshot");
  merge @8 Merge -> Outcome $T.method("versions.merge");
  begin @9 Begin -> T.UInt64Box $T.method("versions.begin");
  end @10 End -> Outcome $T.method("versions.end");
  shareData @11 ShareData -> T.UInt64Box $T.method("versions.share-data");
  setQuota @12 SetQuota -> T.Done $T.method("versions.set-quota");
  getUsage @13 GetUsage -> UsageReport $T.method("versions.get-usage");
}
