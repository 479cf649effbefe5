@0xde7d5fc9e7fdb4c8;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/disk.capnp".Change;

$T.namespace("abacus::replica");

struct Piece {
  first @0 :T.Flag;
  last @1 :T.Flag;
  changes @2 :List(Change);
}
