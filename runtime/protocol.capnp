@0xf3b9d7492c48bd3a;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/processor.capnp".ProcessorLoad;
using import "/rpc/wire/link_gauge.capnp".LinkEstimate;
using import "/runtime/usage.capnp".Usage;

$T.namespace("abacus::hosting");

struct ObjectImage $T.cxx("abacus::ObjectImage") {
  kind @0 :Data;
  state @1 :Data;
}

struct GuestId $T.cxx("abacus::GuestId") {
  home @0 :UInt32;  # SessionId
  epoch @1 :UInt64;  # Epoch
}

struct HostState {
  link @0 :LinkEstimate;
  processor @1 :ProcessorLoad;
  price @2 :Float64;
}

struct Probed {
  state @0 :HostState;
  padding @1 :T.Bulk;
}

struct Probe {
  padded @0 :T.Flag;
}

struct Bid {
  subject @0 :UInt64;
  gain @1 :Float64;
  memoryBytes @2 :UInt64;
}

struct Adopt {
  guest @0 :GuestId;
  host @1 :UInt32;  # SessionId
  objects @2 :List(ObjectImage);
  bid @3 :Bid;
}

struct Outcome {
  reply @0 :T.Bulk;
  usage @1 :List(Usage);
  checkpoint @2 :Data;
  host @3 :HostState;
  rivals @4 :T.Flag;
}

struct Invoke {
  guest @0 :GuestId;
  method @1 :UInt32;  # MethodId
  waitedFor @2 :T.Flag;
  changes @3 :T.Flag;
  gain @4 :Float64;
  request @5 :T.Bulk;
}

struct Release {
  guest @0 :GuestId;
}

struct ReleaseReply $T.box {
  value @0 :List(ObjectImage);
}

interface Methods {
  probe @0 Probe -> Probed $T.method("host.probe");
  adopt @1 Adopt -> T.Done $T.method("host.adopt");
  invoke @2 Invoke -> Outcome $T.method("host.invoke");
  release @3 Release -> ReleaseReply $T.method("host.release");
}
