@0xa0973fe09d5edbcd;

using T = import "/rpc/task/types.capnp";
using import "/volume/inode.capnp".Template;

$T.namespace("abacus::upkeep");

struct Convert {
  inode @0 :UInt64;  # InodeId
  stack @1 :Template;
}

enum ServerAction {
  drain @0;
  undrain @1;
  remove @2;
}

struct ChangeServer {
  address @0 :Data;
  action @1 :T.Choice;  # ServerAction
  disk @2 :Data;
}

struct Upgrade {}

enum Condition {
  sound @0;
  repaired @1;
  degraded @2;
  damaged @3;
  unavailable @4;
  inconsistent @5;
  lost @6;
}

struct Finding {
  condition @0 :T.Choice;  # Condition
  inode @1 :UInt64;  # InodeId
  path @2 :Data;
  detail @3 :Data;
}

struct CheckReport {
  id @0 :UInt64;
  finished @1 :T.Flag;
  bytes @2 :UInt64;
  bytesDone @3 :UInt64;
  files @4 :UInt64;
  filesDone @5 :UInt64;
  counts @6 :Data $T.width(8);
  findings @7 :List(Finding);
}

struct Check {
  id @0 :UInt64;
  repair @1 :T.Flag;
  findingsSeen @2 :UInt64;
}

interface Methods {
  convert @0 Convert -> T.Done $T.method("upkeep.convert");
  changeServer @1 ChangeServer -> T.UInt32Box $T.method("upkeep.change-server");
  check @2 Check -> CheckReport $T.method("upkeep.check");
  upgrade @3 Upgrade -> T.UInt32Box $T.method("upkeep.upgrade");
}
