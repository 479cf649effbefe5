@0xdc7209b23ee6ecfb;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct Amount {
  bytes @0 :UInt64;
  files @1 :UInt64;
}
