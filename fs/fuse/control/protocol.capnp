@0xdff5e41fee594fe3;

using T = import "/rpc/task/types.capnp";
using import "/objects/filter/protocol.capnp".Spec;

$T.namespace("abacus::control");

struct ViewRequest {
  filters @0 :List(Spec);
  file @1 :Data $T.width(8) $T.optional;  # InodeId
}
