@0x8380d807f41d5c43;

using T = import "/rpc/task/types.capnp";
using import "/volume/lock_set.capnp".FileLock;
using import "/volume/lock_set.capnp".LockOwner;

$T.namespace("abacus::catalog");

struct InodeLock {
  inode @0 :UInt64;  # InodeId
  lock @1 :FileLock;
}

struct SetLock {
  wanted @0 :InodeLock;
}

struct TestLock {
  wanted @0 :InodeLock;
}

struct AwaitLock {
  wanted @0 :InodeLock;
}

struct AbandonWait {
  owner @0 :LockOwner;
}

struct ReclaimLocks {
  held @0 :List(InodeLock);
}

struct TestLockReply $T.box {
  value @0 :List(FileLock) $T.optional;
}

interface Methods {
  setLock @0 SetLock -> T.Done $T.method("locks.set");
  testLock @1 TestLock -> TestLockReply $T.method("locks.test");
  awaitLock @2 AwaitLock -> T.Done $T.method("locks.await");
  abandonWait @3 AbandonWait -> T.Done $T.method("locks.abandon");
  reclaimLocks @4 ReclaimLocks -> T.Done $T.method("locks.reclaim");
}
