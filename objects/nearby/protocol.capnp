@0xd784cb42c2017a7c;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Range;
using import "/volume/protocol/store.capnp".StripeId;
using import "/volume/protocol/store.capnp".Timestamp;

$T.namespace("abacus::nearby");

struct PieceId {
  stripe @0 :StripeId;
  version @1 :Timestamp;
  range @2 :Range;
}

struct Hello {
  address @0 :Data;
}

enum Stock {
  none @0;
  looking @1;
  fetching @2;
  held @3;
}

struct StockReply {
  stock @0 :T.Choice;  # Stock
  rank @1 :UInt64;
  serving @2 :UInt32;
}

struct Ask {
  piece @0 :PieceId;
  rank @1 :UInt64;
  address @2 :Data;
}

struct Given {
  data @0 :T.Bulk;
  awaited @1 :T.Flag;
}

struct Get {
  piece @0 :PieceId;
}

interface Methods {
  hello @0 Hello -> T.Done $T.method("nearby.hello");
  ask @1 Ask -> StockReply $T.method("nearby.ask");
  get @2 Get -> Given $T.method("nearby.get");
}
