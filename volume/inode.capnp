@0xbde5a7e4809f9958;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".Layout;
using import "/volume/content.capnp".Range;

$T.namespace("abacus");

struct FileTime {
  seconds @0 :Int64;
  nanos @1 :UInt32;
}

struct Template {
  dataUnits @0 :UInt8;
  parityUnits @1 :UInt8;
  uncached @2 :T.Flag;
  compressed @3 :T.Flag;
}

struct Xattr {
  name @0 :Data;
  value @1 :Data;
}

struct Inode {
  mode @0 :UInt32;
  uid @1 :UInt32;
  gid @2 :UInt32;
  links @3 :UInt32;
  atime @4 :FileTime;
  mtime @5 :FileTime;
  ctime @6 :FileTime;
  xattrs @7 :List(Xattr);
  stack @8 :Template;
  size @9 :UInt64;
  layout @10 :Layout;
  dataVersion @11 :UInt64;
  sparse @12 :T.Flag;
  allocatedBytes @13 :UInt64;
  parent @14 :UInt64;  # InodeId
  entries @15 :UInt64;
  target @16 :Data;
  gap1 @17 :UInt32 $T.gap;
  device @18 :UInt32;
  otherParents @19 :Data $T.width(8);  # InodeId
  gap2 @20 :UInt8 $T.gap;
  gap3 @21 :UInt16 $T.gap;
  dataLost @22 :T.Flag;
  allocated @23 :List(Range);
  birthNs @24 :Int64;
  name @25 :Data;
  revival @26 :UInt32;
}

struct Entry {
  inode @0 :UInt64;  # InodeId
  type @1 :UInt16;
}

struct NamedEntry {
  name @0 :Data;
  entry @1 :Entry;
}
