@0xe6a4c81b5d37f920;

using T = import "/rpc/task/types.capnp";
using import "/volume/protocol/store.capnp".StripeId;

$T.namespace("abacus");

struct ScrubRecord {
  beganAt @0 :Int64;
  finishedAt @1 :Int64;
  after @2 :List(StripeId) $T.optional;
  units @3 :UInt64;
  bytes @4 :UInt64;
}
