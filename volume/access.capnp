@0xa898da5fd7575458;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

struct User {
  uid @0 :UInt32;
  gid @1 :UInt32;
  groups @2 :Data $T.width(4);
}

enum Access {
  see @0;
  read @1;
  write @2;
}
