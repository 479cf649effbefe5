@0xc9308957d765db90;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct Traffic {
  calls @0 :UInt64;
  requestBytes @1 :UInt64;
  replyBytes @2 :UInt64;
  rounds @3 :UInt64;
}
