@0xd17d7541b624e899;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

enum LockFamily {
  range @0;
  wholeFile @1;
}

enum LockMode {
  unlocked @0;
  read @1;
  write @2;
}

struct LockOwner {
  session @0 :UInt32;  # SessionId
  id @1 :UInt64;
}

struct FileLock {
  owner @0 :LockOwner;
  family @1 :T.Choice;  # LockFamily
  mode @2 :T.Choice;  # LockMode
  first @3 :UInt64;
  last @4 :UInt64;
  gap1 @5 :UInt32 $T.gap;
  pid @6 :UInt32;
}
