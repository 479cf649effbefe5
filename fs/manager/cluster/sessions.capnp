@0xf46e32df749fdfaf;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/identity.capnp".Identity;

$T.namespace("abacus::catalog");

struct SessionRecord {
  secret @0 :UInt64;
  server @1 :UInt32;  # ServerId
  identity @2 :Identity;
  managing @3 :T.Flag;
}
