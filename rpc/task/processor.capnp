@0xeeb35fcd3792309f;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct ProcessorLoad {
  speed @0 :Float64;
  stretch @1 :Float64;
  quota @2 :Float64;
  busy @3 :Float64;
}
