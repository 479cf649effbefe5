@0xeef829de71ef74ec;

using T = import "/rpc/task/types.capnp";
using import "/runtime/ids.capnp".RequestId;
using import "/volume/content.capnp".Extent;
using import "/volume/content.capnp".Range;
using import "/volume/inode.capnp".FileTime;
using import "/volume/inode.capnp".Inode;

$T.namespace("abacus::file");

struct Read {
  inode @0 :UInt64;  # InodeId
  range @1 :Range;
  preload @2 :Data $T.width(8);  # InodeId
}

struct Written {
  offset @0 :UInt64;
  oldVersion @1 :UInt64;
  newVersion @2 :UInt64;
  losses @3 :UInt64;
}

struct Write {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  offset @2 :UInt64;
  data @3 :T.Bulk;
  append @4 :T.Flag;
  withinSize @5 :T.Flag;
  dropPrivileges @6 :T.Flag;
  lockedUnder @7 :UInt32;  # SessionId
}

struct Redo {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  dataVersion @2 :UInt64;
  extents @3 :List(Extent);
  mtime @4 :FileTime;
  dropPrivileges @5 :T.Flag;
  lockedUnder @6 :UInt32;  # SessionId
}

struct Resize {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  size @2 :UInt64;
  lockedUnder @3 :UInt32;  # SessionId
}

struct Allocate {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  range @2 :Range;
  zero @3 :T.Flag;
  keepSize @4 :T.Flag;
  lockedUnder @5 :UInt32;  # SessionId
}

struct Seek {
  inode @0 :UInt64;  # InodeId
  offset @1 :UInt64;
  hole @2 :T.Flag;
}

struct Sync {
  inode @0 :UInt64;  # InodeId
  dataOnly @1 :T.Flag;
  lossesBefore @2 :Data $T.width(8) $T.optional;
}

struct Stat {
  inode @0 :UInt64;  # InodeId
}

interface Methods {
  read @0 Read -> T.BulkBox $T.method("file.read");
  write @1 Write -> Written $T.method("file.write");
  resize @2 Resize -> Inode $T.method("file.resize");
  allocate @3 Allocate -> T.Done $T.method("file.allocate");
  seek @4 Seek -> T.UInt64Box $T.method("file.seek");
  sync @5 Sync -> T.Done $T.method("file.sync");
  stat @6 Stat -> Inode $T.method("file.stat");
  redo @7 Redo -> T.Done $T.method("file.redo");
}
