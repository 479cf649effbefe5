@0xde87ecc12f4a3538;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Extent;
using import "/volume/inode.capnp".FileTime;

$T.namespace("abacus::local_log");

struct Header {
  format @0 :UInt32;
  generation @1 :UInt64;
  carried @2 :UInt64;
}

struct Delta {
  dataVersion @0 :UInt64;
  extents @1 :List(Extent);
  size @2 :UInt64;
  mtime @3 :FileTime;
  mode @4 :UInt32;
  uid @5 :UInt32;
  gid @6 :UInt32;
  parent @7 :UInt64;  # InodeId
  path @8 :Data;
}

struct Lineage {
  base @0 :UInt64;
  first @1 :UInt64;
  last @2 :UInt64;
  failed @3 :T.Flag;
}

struct Record {
  inode @0 :UInt64;  # InodeId
  drainedThrough @1 :UInt64;
  delta @2 :List(Delta) $T.optional;
  redoneAs @3 :UInt64;
  lineage @4 :List(Lineage) $T.optional;
  removed @5 :T.Flag;
}
