@0xd8f34c1ecade06db;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus::cache");

struct ReadAhead {
  start @0 :UInt64;
  position @1 :UInt64;
  requested @2 :UInt64;
}
