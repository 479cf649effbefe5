@0xcf6b5b8246f49989;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus::messages");

enum Colour {
  red @0;
  blue @1;
}

struct Part {
  name @0 :Data;
  data @1 :T.Bulk;
}

struct Earlier {
  number @0 :UInt32;
  text @1 :Data;
}

struct Later {
  number @0 :UInt32;
  text @1 :Data;
  flag @2 :T.Flag;
  colour @3 :T.Choice;  # Colour
  numbers @4 :Data $T.width(8);
  names @5 :List(T.DataBox);
  maybe @6 :List(Part) $T.optional;
  perhaps @7 :Data $T.width(8) $T.optional;
  parts @8 :List(Part);
}

struct EchoReply {
  data @0 :T.Bulk;
  caller @1 :Data;
}

struct Echo {
  data @0 :T.Bulk;
  delayMs @1 :UInt32;
}

struct AdminsOnly {}

struct Fetch {}

struct Unoffered {}

interface Methods {
  echo @0 Echo -> EchoReply $T.method("test.echo");
  adminsOnly @1 AdminsOnly -> T.Done $T.method("test.admins-only");
  fetch @2 Fetch -> T.BulkBox $T.method("test.fetch");
  unoffered @3 Unoffered -> T.Done $T.method("test.unoffered");
}
