@0xeaa583d4ee9925c1;

using T = import "/rpc/task/types.capnp";
using import "/objects/filter/protocol.capnp".Spec;
using import "/volume/access.capnp".User;

$T.namespace("abacus");

struct ViewDefinition {
  version @0 :UInt32;
  directory @1 :UInt64;  # InodeId
  name @2 :Data;
  filters @3 :List(Spec);
  maker @4 :User;
}
