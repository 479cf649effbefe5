@0xc5a1e0b7d94f3a21;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;

$T.namespace("abacus::raid");

struct Inspection {
  absent @0 :UInt32;
  stale @1 :UInt32;
  damaged @2 :UInt32;
  busy @3 :T.Flag;
}

struct Inspect {
  server @0 :UInt32;  # ServerId
  layout @1 :Layout;
  stripe @2 :UInt64;
}

interface Methods {
  inspect @0 Inspect -> Inspection $T.method("raid.inspect");
}
