@0x9208aa36e4185136;

using T = import "/rpc/task/types.capnp";
using import "/runtime/ids.capnp".RequestId;
using import "/volume/inode.capnp".FileTime;
using import "/volume/inode.capnp".Inode;
using import "/volume/inode.capnp".NamedEntry;
using import "/volume/inode.capnp".Template;

$T.namespace("abacus::directory");

struct Found {
  inode @0 :UInt64;  # InodeId
  record @1 :Inode;
}

struct Lookup {
  parent @0 :UInt64;  # InodeId
  name @1 :Data;
}

struct Stat {
  inode @0 :UInt64;  # InodeId
}

struct Page {
  parent @0 :UInt64;  # InodeId
  entries @1 :List(NamedEntry);
  next @2 :List(T.DataBox) $T.optional;
}

struct ListEntries $T.cxx("abacus::directory::List") {
  directory @0 :UInt64;  # InodeId
  after @1 :Data;
  attributes @2 :T.Flag;
}

struct Create {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  mode @3 :UInt32;
  umask @4 :UInt32;
  uid @5 :UInt32;
  gid @6 :UInt32;
  device @7 :UInt32;
  target @8 :Data;
  stack @9 :List(Template) $T.optional;
}

struct Link {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  inode @3 :UInt64;  # InodeId
}

struct Remove {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  directory @3 :T.Flag;
}

enum RenameMode {
  replace @0;
  noReplace @1;
  exchange @2;
}

struct Renamed {
  moved @0 :UInt64;  # InodeId
  displaced @1 :UInt64;  # InodeId
}

struct Rename {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  newParent @3 :UInt64;  # InodeId
  newName @4 :Data;
  mode @5 :T.Choice;  # RenameMode
}

struct RenameLeavingWhiteout {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  newParent @3 :UInt64;  # InodeId
  newName @4 :Data;
  replace @5 :T.Flag;
  uid @6 :UInt32;
  gid @7 :UInt32;
}

struct CreateUnnamed {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  mode @2 :UInt32;
  umask @3 :UInt32;
  uid @4 :UInt32;
  gid @5 :UInt32;
}

struct LinkUnnamed {
  id @0 :RequestId;
  parent @1 :UInt64;  # InodeId
  name @2 :Data;
  inode @3 :UInt64;  # InodeId
}

struct RemoveUnnamed {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
}

struct SetAttributes {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  mode @2 :Data $T.width(4) $T.optional;
  uid @3 :Data $T.width(4) $T.optional;
  gid @4 :Data $T.width(4) $T.optional;
  atime @5 :List(FileTime) $T.optional;
  mtime @6 :List(FileTime) $T.optional;
  atimeNow @7 :T.Flag;
  mtimeNow @8 :T.Flag;
  stack @9 :List(Template) $T.optional;
  onlyAccessed @10 :T.Flag;
}

struct SetXattr {
  id @0 :RequestId;
  inode @1 :UInt64;  # InodeId
  name @2 :Data;
  value @3 :List(T.DataBox) $T.optional;
  mustBeNew @4 :T.Flag;
  mustExist @5 :T.Flag;
  clearSetGid @6 :T.Flag;
}

interface Methods {
  lookup @0 Lookup -> Found $T.method("directory.lookup");
  stat @1 Stat -> Inode $T.method("directory.stat");
  list @2 ListEntries -> Page $T.method("directory.list");
  create @3 Create -> Found $T.method("directory.create");
  link @4 Link -> Found $T.method("directory.link");
  remove @5 Remove -> T.Done $T.method("directory.remove");
  rename @6 Rename -> Renamed $T.method("directory.rename");
  setAttributes @7 SetAttributes -> Inode $T.method("directory.set-attributes");
  setXattr @8 SetXattr -> T.Done $T.method("directory.set-xattr");
  renameLeavingWhiteout @9 RenameLeavingWhiteout -> Renamed $T.method("directory.rename-leaving-whiteout");
  createUnnamed @10 CreateUnnamed -> Found $T.method("directory.create-unnamed");
  linkUnnamed @11 LinkUnnamed -> Found $T.method("directory.link-unnamed");
  removeUnnamed @12 RemoveUnnamed -> T.Done $T.method("directory.remove-unnamed");
}
