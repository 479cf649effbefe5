@0xfc4e04c0f430d3e8;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/processor.capnp".ProcessorLoad;
using import "/rpc/wire/link_gauge.capnp".LinkEstimate;
using import "/runtime/protocol.capnp".HostState;

$T.namespace("abacus");

struct Flow {
  calls @0 :Float64;
  bytes @1 :Float64;
  rounds @2 :Float64;
}

struct Load {
  served @0 :Flow;
  anchored @1 :Flow;
  changes @2 :Float64;
  ended @3 :Float64;
  done @4 :Float64;
  cpuSeconds @5 :Float64;
  stallSeconds @6 :Float64;
  contendedSeconds @7 :Float64;
  commitSeconds @8 :Float64;
  cachedBytes @9 :Float64;
  coldBytes @10 :Float64;
}

struct Work {
  loads @0 :List(Load);
  syncs @1 :Float64;
  seconds @2 :Float64;
  cut @3 :UInt64;
  rivals @4 :T.Flag;
}

struct Conditions {
  link @0 :LinkEstimate;
  linkBusy @1 :Float64;
  processor @2 :ProcessorLoad;
  host @3 :HostState;
}

struct Prediction {
  seconds @0 :Float64;
  harmSeconds @1 :Float64;
}

struct CutRange {
  least @0 :UInt64;
  most @1 :UInt64;
}
