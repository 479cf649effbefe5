@0xa188cd609542cfcb;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;
using import "/volume/protocol/store.capnp".Timestamp;

$T.namespace("abacus::store");

struct ExtentFileRecord {
  end @0 :UInt64;
  heldBytes @1 :UInt64;
}

enum PlaceState {
  none @0;
  complete @1;
  filling @2;
  clearing @3;
  left @4;
}

struct PlaceRecord {
  state @0 :T.Choice;  # PlaceState
  place @1 :UInt8;
  since @2 :UInt64;
  units @3 :UInt64;
  bytes @4 :UInt64;
}

struct Block {
  place @0 :UInt64;
  checksum @1 :UInt32;
  number @2 :UInt16;
  length @3 :UInt16;
}

struct UnitRecord {
  version @0 :Timestamp;
  blocks @1 :List(Block);
  layout @2 :List(Layout) $T.optional;
  missed @3 :List(Timestamp) $T.optional;
  promised @4 :List(Timestamp) $T.optional;
  occupied @5 :T.Flag;
  damaged @6 :T.Flag;
  group @7 :UInt32;  # GroupId
}

struct Pending {
  stamp @0 :Timestamp;
  base @1 :Timestamp;
  layout @2 :Layout;
  blocks @3 :List(Block);
  replaces @4 :T.Flag;
  vacant @5 :T.Flag;
}
