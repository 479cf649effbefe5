@0xc4d274a6c216dd45;

using T = import "/rpc/task/types.capnp";
using import "/fs/manager/replication/piece.capnp".Piece;

$T.namespace("abacus::replica");

struct CopyPage {
  copy @0 :UInt64;
  piece @1 :Piece;
}

struct CopyCatalog {
  copy @0 :UInt64;
  from @1 :Data;
}

interface Methods {
  copyCatalog @0 CopyCatalog -> CopyPage $T.method("replica.copy-catalog");
}
