@0xdbf400b846453435;

using T = import "/rpc/task/types.capnp";
using import "/objects/filter/protocol.capnp".Spec;

$T.namespace("abacus::filter");

struct Mark {
  input @0 :UInt64;
  output @1 :UInt64;
  transform @2 :Data;
  records @3 :UInt64;
  finished @4 :T.Flag;
}

struct FilterState {
  inode @0 :Data $T.width(8) $T.optional;  # InodeId
  spec @1 :Spec;
  mark @2 :Mark;
}

struct GrepState {
  lines @0 :UInt64;
  selected @1 :UInt64;
  offset @2 :UInt64;
  printedTo @3 :UInt64;
  afterLeft @4 :UInt64;
  binary @5 :T.Flag;
}

struct DigestState {
  words @0 :Data $T.width(4);
  bitsLow @1 :UInt32;
  bitsHigh @2 :UInt32;
}
