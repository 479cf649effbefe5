@0x83e55cb1956df194;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;

$T.namespace("abacus::raid");

struct Mend {
  layout @0 :Layout;
  stripe @1 :UInt64;
  server @2 :UInt32;  # ServerId
}

interface Methods {
  mend @0 Mend -> T.Done $T.method("raid.mend");
}
