@0xee025ce9835c6ea9;

using T = import "/rpc/task/types.capnp";
using import "/runtime/ids.capnp".RequestId;

$T.namespace("abacus::content");

struct ContentId $T.cxx("abacus::ContentId") {
  inode @0 :UInt64;  # InodeId
  generation @1 :UInt64;
}

struct ContentPart $T.cxx("abacus::ContentPart") {
  inode @0 :UInt64;  # InodeId
  generation @1 :UInt64;
  firstStripe @2 :UInt64;
  endStripe @3 :UInt64;
}

struct Span $T.cxx("abacus::Span") {
  firstStripe @0 :UInt64;
  generation @1 :UInt64;
  groups @2 :Data $T.width(4);  # GroupId
}

struct Layout $T.cxx("abacus::Layout") {
  content @0 :ContentId;
  dataUnits @1 :UInt8;
  parityUnits @2 :UInt8;
  unitBytes @3 :UInt32;
  servers @4 :Data $T.width(4);  # ServerId
  gap1 @5 :UInt16 $T.gap;
  compressed @6 :T.Flag;
  group @7 :UInt32;  # GroupId
  groupVersion @8 :UInt64;
  spans @9 :List(Span);
  shared @10 :List(ContentPart);
}

struct Range $T.cxx("abacus::Range") {
  offset @0 :UInt64;
  length @1 :UInt64;
}

struct Extent $T.cxx("abacus::Extent") {
  offset @0 :UInt64;
  data @1 :T.Bulk;
}

struct ReadScope {
  tenure @0 :UInt64;
  firstStripe @1 :UInt64;
  endStripe @2 :UInt64;
}

struct Read {
  layout @0 :Layout;
  range @1 :Range;
  scope @2 :List(ReadScope) $T.optional;
}

struct ReadExtents {
  layout @0 :Layout;
  range @1 :Range;
  scope @2 :List(ReadScope) $T.optional;
}

struct Write {
  id @0 :RequestId;
  layout @1 :Layout;
  holder @2 :UInt32;  # SessionId
  extents @3 :List(Extent);
  keepBelow @4 :UInt64;
}

struct OfferOutcome {
  written @0 :T.Flag;
  slow @1 :Data $T.width(4);  # ServerId
  full @2 :Data $T.width(4);  # ServerId
}

struct Offer {
  id @0 :RequestId;
  layout @1 :Layout;
  holder @2 :UInt32;  # SessionId
  extents @3 :List(Extent);
  hasty @4 :T.Flag;
}

struct Zero {
  id @0 :RequestId;
  layout @1 :Layout;
  holder @2 :UInt32;  # SessionId
  range @3 :Range;
}

struct Unshare {
  id @0 :RequestId;
  layout @1 :Layout;
  holder @2 :UInt32;  # SessionId
  firstStripe @3 :UInt64;
  endStripe @4 :UInt64;
  extents @5 :List(Extent);
}

struct FindData {
  layout @0 :Layout;
  from @1 :UInt64;
}

struct ReadExtentsReply $T.box {
  value @0 :List(Extent);
}

interface Methods {
  read @0 Read -> T.BulkBox $T.method("content.read");
  readExtents @1 ReadExtents -> ReadExtentsReply $T.method("content.read-extents");
  write @2 Write -> T.Done $T.method("content.write");
  zero @3 Zero -> T.Done $T.method("content.zero");
  findData @4 FindData -> Range $T.method("content.find-data");
  offer @5 Offer -> OfferOutcome $T.method("content.offer");
  unshare @6 Unshare -> T.Done $T.method("content.unshare");
}
