@0xe7204c81843f7243;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;
using import "/volume/group.capnp".Group;
using import "/volume/group.capnp".GroupStamp;
using import "/volume/protocol/store.capnp".StripeId;
using import "/volume/protocol/store.capnp".Timestamp;
using import "/volume/protocol/store.capnp".UnitData;

$T.namespace("abacus::store");

struct GroupPage $T.cxx("abacus::catalog::GroupPage") {
  version @0 :UInt64;
  groups @1 :List(Group);
}

struct ListGroups $T.cxx("abacus::catalog::ListGroups") {
  since @0 :UInt64;
  after @1 :UInt32;  # GroupId
}

struct GroupsChanged $T.cxx("abacus::catalog::GroupsChanged") {
  version @0 :UInt64;
}

struct NeedGroups $T.cxx("abacus::catalog::NeedGroups") {
  dataUnits @0 :UInt8;
  parityUnits @1 :UInt8;
}

struct HandOver {
  group @0 :UInt32;  # GroupId
  tableVersion @1 :UInt64;
}

struct GroupStripe {
  id @0 :StripeId;
  unitBytes @1 :UInt32;
  vacantAt @2 :List(Timestamp) $T.optional;
}

struct ListGroup {
  server @0 :UInt32;  # ServerId
  group @1 :GroupStamp;
  after @2 :List(StripeId) $T.optional;
}

struct WholeUnit {
  data @0 :UnitData;
  layout @1 :List(Layout) $T.optional;
  occupied @2 :T.Flag;
}

struct Fetch {
  server @0 :UInt32;  # ServerId
  group @1 :GroupStamp;
  stripe @2 :StripeId;
  impatient @3 :T.Flag;
}

struct ListGroupReply $T.box {
  value @0 :List(GroupStripe);
}

interface Methods {
  listGroups @0 ListGroups -> GroupPage $T.method("groups.list");
  groupsChanged @1 GroupsChanged -> T.Done $T.method("groups.changed");
  needGroups @2 NeedGroups -> T.Done $T.method("groups.need");
  handOver @3 HandOver -> T.Done $T.method("store.hand-over");
  listGroup @4 ListGroup -> ListGroupReply $T.method("store.list-group");
  fetch @5 Fetch -> WholeUnit $T.method("store.fetch");
}
