@0xa33b8b6e6741b561;

using T = import "/rpc/task/types.capnp";
using import "/volume/access_token.capnp".AccessToken;
using import "/volume/content.capnp".ContentId;
using import "/volume/content.capnp".ContentPart;
using import "/volume/content.capnp".Extent;
using import "/volume/content.capnp".Layout;
using import "/volume/content.capnp".Range;
using import "/volume/group.capnp".GroupStamp;

$T.namespace("abacus::store");

struct Timestamp {
  micros @0 :UInt64;
  writer @1 :UInt32;  # SessionId
}

struct StripeId {
  inode @0 :UInt64;  # InodeId
  generation @1 :UInt64;
  number @2 :UInt64;
}

struct UnitData {
  version @0 :Timestamp;
  extents @1 :List(Extent);
  busy @2 :T.Flag;
}

struct Read {
  server @0 :UInt32;  # ServerId
  stripe @1 :StripeId;
  ranges @2 :List(Range);
  known @3 :Timestamp;
  background @4 :T.Flag;
  token @5 :List(AccessToken) $T.optional;
  group @6 :GroupStamp;
}

enum Patch {
  overwrite @0;
  xor @1;
  replace @2;
}

enum Purpose {
  write @0;
  zero @1;
  repair @2;
  copy @3;
}

struct Refusal {
  version @0 :Timestamp;
  latest @1 :Timestamp;
}

struct CopySource {
  content @0 :ContentId;
  version @1 :Timestamp;
  token @2 :List(AccessToken) $T.optional;
}

struct Prepare {
  server @0 :UInt32;  # ServerId
  patch @1 :T.Choice;  # Patch
  purpose @2 :T.Choice;  # Purpose
  vacant @3 :T.Flag;
  holder @4 :UInt32;  # SessionId
  stripe @5 :UInt64;
  layout @6 :Layout;
  stamp @7 :Timestamp;
  base @8 :Timestamp;
  extents @9 :List(Extent);
  token @10 :List(AccessToken) $T.optional;
  source @11 :List(CopySource) $T.optional;
}

struct Commit {
  stripe @0 :StripeId;
  stamp @1 :Timestamp;
  token @2 :List(AccessToken) $T.optional;
  server @3 :UInt32;  # ServerId
}

struct ListedStripe {
  number @0 :UInt64;
  version @1 :Timestamp;
  vacant @2 :T.Flag;
  unusable @3 :T.Flag;
  changing @4 :T.Flag;
}

struct ListStripes $T.cxx("abacus::store::List") {
  server @0 :UInt32;  # ServerId
  content @1 :ContentId;
  from @2 :UInt64;
  gap1 @3 :UInt32 $T.gap;
  most @4 :UInt32;
  token @5 :List(AccessToken) $T.optional;
  groups @6 :List(GroupStamp);
}

struct WriteState {
  version @0 :Timestamp;
  prepared @1 :T.Flag;
  damaged @2 :T.Flag;
}

struct Inquire {
  stripe @0 :StripeId;
  stamp @1 :Timestamp;
  group @2 :GroupStamp;
}

enum Verdict {
  abort @0;
  commit @1;
  missed @2;
}

struct Conclude {
  stripe @0 :StripeId;
  stamp @1 :Timestamp;
  verdict @2 :T.Choice;  # Verdict
  group @3 :GroupStamp;
}

struct Drop {
  contents @0 :List(ContentId);
  parts @1 :List(ContentPart);
}

struct ListContents {
  after @0 :ContentId;
}

struct PrepareReply $T.box {
  value @0 :List(Refusal) $T.optional;
}

struct ListReply $T.box {
  value @0 :List(ListedStripe);
}

struct ListContentsReply $T.box {
  value @0 :List(ContentId);
}

struct ListFreed {
  after @0 :ContentPart;
}

struct ListFreedReply $T.box {
  value @0 :List(ContentPart);
}

interface Methods {
  read @0 Read -> UnitData $T.method("store.read");
  prepare @1 Prepare -> PrepareReply $T.method("store.prepare");
  commit @2 Commit -> T.Done $T.method("store.commit");
  list @3 ListStripes -> ListReply $T.method("store.list");
  inquire @4 Inquire -> WriteState $T.method("store.inquire");
  conclude @5 Conclude -> T.Done $T.method("store.conclude");
  drop @6 Drop -> T.Done $T.method("store.drop");
  listContents @7 ListContents -> ListContentsReply $T.method("store.list-contents");
  listFreed @8 ListFreed -> ListFreedReply $T.method("store.list-freed");
}
