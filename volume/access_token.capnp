@0xe31c39c5a2b79c9d;

using T = import "/rpc/task/types.capnp";
using import "/volume/content.capnp".ContentId;

$T.namespace("abacus::catalog");

struct AccessToken $T.cxx("abacus::AccessToken") {
  inode @0 :UInt64;  # InodeId
  holder @1 :UInt64;  # CredentialId
  access @2 :T.Choice;  # Access
  expiresAtNs @3 :Int64;
  signature @4 :Data;
  generation @5 :UInt64;
  round @6 :UInt64;
}

struct GetToken {
  session @0 :UInt32;  # SessionId
  inode @1 :UInt64;  # InodeId
  gap1 @2 :UInt32 $T.gap;
  wanted @3 :T.Choice;  # Access
  content @4 :List(ContentId) $T.optional;
}

struct Vouch {
  session @0 :UInt32;  # SessionId
  credential @1 :UInt64;  # CredentialId
}

interface Methods {
  getToken @0 GetToken -> AccessToken $T.method("warden.get-pass");
  vouch @1 Vouch -> T.Done $T.method("warden.vouch");
}
