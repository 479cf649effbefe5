@0xcaa5f2e9860ee20c;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;
using import "/volume/protocol/store.capnp".StripeId;
using import "/volume/protocol/store.capnp".Timestamp;

$T.namespace("abacus::catalog");

struct Resolve {
  layout @0 :Layout;
  stripe @1 :UInt64;
  stamp @2 :Timestamp;
  leaveBehind @3 :T.Flag;
}

struct Missed {
  layout @0 :Layout;
  stripe @1 :UInt64;
  stamp @2 :Timestamp;
}

struct ListMissed {
  after @0 :StripeId;
}

struct CaughtUp {
  stripes @0 :List(Missed);
}

struct ListMissedReply $T.box {
  value @0 :List(Missed);
}

interface Methods {
  resolve @0 Resolve -> T.FlagBox $T.method("ledger.resolve");
  listMissed @1 ListMissed -> ListMissedReply $T.method("ledger.list-missed");
  caughtUp @2 CaughtUp -> T.Done $T.method("ledger.caught-up");
}
