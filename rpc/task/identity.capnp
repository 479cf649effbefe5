@0xd2367f94880567c7;

using T = import "/rpc/task/types.capnp";

$T.namespace("abacus");

enum Role {
  restricted @0;
  client @1;
  server @2;
  admin @3;
}

struct Rights {
  subtree @0 :UInt64;
  readOnly @1 :T.Flag;
  uid @2 :Data $T.width(4) $T.optional;
  gid @3 :UInt32;
}

struct Identity {
  role @0 :T.Choice;  # Role
  name @1 :Data;
  id @2 :UInt64;  # CredentialId
  expiresAt @3 :Int64;
  rights @4 :Rights;
}
