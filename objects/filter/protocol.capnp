@0xde1b5949f7abeb45;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus::filter");

struct Spec {
  name @0 :Data;
  arguments @1 :List(T.DataBox);
  version @2 :UInt32;
}

struct Output {
  data @0 :T.Bulk;
  records @1 :UInt64;
  position @2 :UInt64;
  finished @3 :T.Flag;
}

struct Next {
  offset @0 :UInt64;
  keepFrom @1 :Data $T.width(8) $T.optional;
}

interface Methods {
  next @0 Next -> Output $T.method("filter.next");
}
