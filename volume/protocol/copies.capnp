@0xee5be6dbd0567709;

using T = import "/rpc/task/types.capnp";
using import "/volume/access_token.capnp".AccessToken;
using import "/volume/content.capnp".Layout;
using import "/volume/content.capnp".Range;
using import "/volume/group.capnp".GroupStamp;
using import "/volume/protocol/store.capnp".StripeId;
using import "/volume/protocol/store.capnp".Timestamp;
using import "/volume/protocol/store.capnp".UnitData;

$T.namespace("abacus::store");

struct ReadVersioned $T.cxx("abacus::content::ReadVersioned") {
  layout @0 :Layout;
  range @1 :Range;
  crowded @2 :T.Flag;
}

struct VouchQuery {
  stripe @0 :StripeId;
  group @1 :GroupStamp;
  checksums @2 :T.Flag;
}

struct Voucher {
  known @0 :T.Flag;
  version @1 :Timestamp;
  checksums @2 :Data $T.width(4);
}

struct Vouch {
  server @0 :UInt32;  # ServerId
  units @1 :List(VouchQuery);
  token @2 :List(AccessToken) $T.optional;
}

struct VouchReply $T.box {
  value @0 :List(Voucher);
}

struct Meet $T.cxx("abacus::sharers::Meet") {
  address @0 :Data;
}

struct MeetReply $T.box {
  value @0 :List(T.DataBox);
}

interface Methods {
  readVersioned @0 ReadVersioned -> UnitData $T.method("content.read-versioned");
  vouch @1 Vouch -> VouchReply $T.method("store.vouch");
  meet @2 Meet -> MeetReply $T.method("sharers.meet");
}
