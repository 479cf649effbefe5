@0xbcd15cf7ae25ed83;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus::catalog");

struct GroupsRecord {
  version @0 :UInt64;
  lastGroup @1 :UInt32;
}
