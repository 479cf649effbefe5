@0x9e46bdcf14570d53;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/account.capnp".Traffic;

$T.namespace("abacus");

struct Usage {
  served @0 :Traffic;
  anchored @1 :Traffic;
  changes @2 :UInt64;
  ended @3 :UInt64;
  done @4 :UInt64;
  syncs @5 :UInt64;
  cpuNs @6 :UInt64;
  stallNs @7 :UInt64;
  contendedNs @8 :UInt64;
  commitNs @9 :UInt64;
  memoryBytes @10 :UInt64;
  cachedBytes @11 :UInt64;
}
