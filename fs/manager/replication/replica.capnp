@0x866be3b1be4f6418;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus::replica");

struct Position {
  lineage @0 :UInt64;
  offset @1 :UInt64;
  founding @2 :T.Flag;
}
