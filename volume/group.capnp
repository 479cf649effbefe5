@0xa9fe413be9b79f01;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct Member {
  disk @0 :UInt32;  # ServerId
  since @1 :UInt64;
  filling @2 :T.Flag;
  source @3 :UInt32;  # ServerId
}

struct Group {
  id @0 :UInt32;  # GroupId
  dataUnits @1 :UInt8;
  parityUnits @2 :UInt8;
  version @3 :UInt64;
  members @4 :List(Member);
  leaving @5 :UInt32;  # ServerId
  changedAt @6 :UInt64;
}

struct GroupStamp {
  id @0 :UInt32;  # GroupId
  version @1 :UInt64;
}

struct GroupShare {
  group @0 :UInt32;  # GroupId
  place @1 :UInt8;
  since @2 :UInt64;
  complete @3 :T.Flag;
  units @4 :UInt64;
  bytes @5 :UInt64;
}
