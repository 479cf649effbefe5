@0x9c1d3f377c500656;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct RequestId {
  session @0 :UInt32;  # SessionId
  slot @1 :UInt32;
  sequence @2 :UInt64;
}
