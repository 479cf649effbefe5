@0xbb675ac70c0c0f7e;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct ReadSources {
  disk @0 :UInt64;
  clients @1 :UInt64;
  servers @2 :UInt64;
}

struct CacheReport {
  read @0 :ReadSources;
  diskPath @1 :Data;
  diskBytes @2 :UInt64;
  diskUsedBytes @3 :UInt64;
  address @4 :Data;
  servedBytes @5 :UInt64;
  neighbours @6 :List(T.DataBox);
}
