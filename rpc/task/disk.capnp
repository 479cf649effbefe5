@0xb0321cc9073cf2c7;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct Change $T.cxx("abacus::Batch::Change") {
  key @0 :Data;
  value @1 :List(T.DataBox) $T.optional;
}

struct Space {
  totalBytes @0 :UInt64;
  freeBytes @1 :UInt64;
}
