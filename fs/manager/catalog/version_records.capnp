@0xbd1461a513c20129;

using T = import "/rpc/task/types.capnp";
using import "/volume/amount.capnp".Amount;
using import "/volume/protocol/versions.capnp".Retention;
using import "/volume/protocol/versions.capnp".SnapshotInfo;

$T.namespace("abacus::catalog");

struct VersionCounters {
  now @0 :UInt64;  # Moment
  lastPrefix @1 :UInt32;
}

struct SnapshotRecord {
  root @0 :UInt64;  # InodeId
  info @1 :SnapshotInfo;
  maker @2 :UInt64;  # CredentialId
}

struct ForkRecord {
  root @0 :UInt64;  # InodeId
  origin @1 :UInt64;  # InodeId
  base @2 :UInt64;  # Moment
  mark @3 :UInt64;  # Moment
  owner @4 :UInt32;  # SessionId
  ended @5 :T.Flag;
}

struct AliasRecord {
  version @0 :UInt64;  # Moment
  originPrefix @1 :UInt32;
}

struct TreeRecord {
  limit @0 :Amount;
  schedule @1 :List(Retention);
  snapshotsDirectory @2 :UInt64;  # InodeId
}

struct Total {
  bytes @0 :UInt64;
  carries @1 :Int64;
  files @2 :Int64;
}

struct OldValue {
  value @0 :Data;
  holders @1 :UInt32;
}

struct ShareStep {
  firstStripe @0 :UInt64;
  count @1 :UInt64;
}

struct ShareRecord {
  steps @0 :List(ShareStep);
  groups @1 :Data $T.width(4);  # GroupId
}
