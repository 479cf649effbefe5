@0xd3b1f6c07a92e485;

using T = import "/rpc/task/types.capnp";
using import "/volume/protocol/session.capnp".Marks;

$T.namespace("abacus");

struct MarksRecord {
  diskId @0 :UInt64;
  marks @1 :Marks;
}
