@0x9c57a23004a2f32e;

using T = import "/rpc/task/types.capnp";
using import "/volume/map.capnp".Horizon;
using import "/volume/map.capnp".ServerInfo;

$T.namespace("abacus::catalog");

struct MembersRecord {
  lastSession @0 :UInt32;
  diskIds @1 :Data $T.width(8);
  servers @2 :List(ServerInfo);
  fenced @3 :Data $T.width(4);  # SessionId
  restoration @4 :UInt64;
  horizon @5 :Horizon;
}
