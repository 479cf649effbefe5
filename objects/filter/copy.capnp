@0xf6bdd6796573b001;

using T = import "/rpc/task/types.capnp";
using import "/runtime/ids.capnp".RequestId;
using import "/volume/content.capnp".Range;

$T.namespace("abacus::copy");

struct Copy {
  id @0 :RequestId;
  source @1 :UInt64;  # InodeId
  range @2 :Range;
  target @3 :UInt64;  # InodeId
  targetOffset @4 :UInt64;
  dropPrivileges @5 :T.Flag;
}

interface Methods {
  copy @0 Copy -> T.UInt64Box $T.method("copy.copy");
}
