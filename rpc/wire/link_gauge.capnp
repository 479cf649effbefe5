@0xcf4f8f5f723528f2;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct LinkEstimate {
  roundTripSeconds @0 :Float64;
  bytesPerSecond @1 :Float64;
}
