@0xb6d31970a14968ea;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

enum Place {
  auto @0;
  client @1;
  server @2;
}

struct Pin {
  path @0 :Data;
  kind @1 :Data;
  place @2 :T.Choice;  # Place
}
