@0xa64c003f9552d7a1;

using T = import "/rpc/task/types.capnp";
using import "/runtime/explanation.capnp".Explanation;
using import "/volume/cache_report.capnp".CacheReport;
using import "/volume/cache_report.capnp".ReadSources;
using import "/volume/map.capnp".Problem;
using import "/volume/map.capnp".VolumeMap;

$T.namespace("abacus");

struct ObjectReport {
  path @0 :Data;
  kind @1 :Data;
  host @2 :Data;
  pinned @3 :T.Flag;
  bytesIn @4 :UInt64;
  bytesOut @5 :UInt64;
  cpuNs @6 :UInt64;
  stallNs @7 :UInt64;
  memoryBytes @8 :UInt64;
  refusal @9 :Data;
  stack @10 :UInt64;
  calls @11 :UInt64;
  anchoredBytes @12 :UInt64;
  read @13 :List(ReadSources) $T.optional;
}

struct MigrationReport {
  path @0 :Data;
  kind @1 :Data;
  host @2 :Data;
  reason @3 :Data;
  wallNs @4 :Int64;
}

struct LogReport {
  directory @0 :Data;
  usable @1 :T.Flag;
  waitingFiles @2 :UInt64;
  waitingBytes @3 :UInt64;
  loggedSyncs @4 :UInt64;
  passedSyncs @5 :UInt64;
  replayedFiles @6 :UInt64;
  conflicts @7 :UInt64;
}

struct ClientReport {
  session @0 :UInt32;  # SessionId
  name @1 :Data;
  objects @2 :List(ObjectReport);
  migrations @3 :List(MigrationReport);
  migrationCount @4 :UInt64;
  log @5 :List(LogReport) $T.optional;
  caches @6 :List(CacheReport) $T.optional;
}

struct StackReport {
  path @0 :Data;
  explanation @1 :Explanation;
  read @2 :List(ReadSources) $T.optional;
}

struct StatusReport {
  health @0 :Data;
  manager @1 :Data;
  pid @2 :Int32;
  map @3 :VolumeMap;
  own @4 :ClientReport;
  others @5 :List(ClientReport);
  stacks @6 :List(StackReport);
  problems @7 :List(Problem);
}
