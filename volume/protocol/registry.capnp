@0xc92af4a53fa80950;

using T = import "/rpc/task/types.capnp";
using import "/rpc/task/identity.capnp".Identity;

$T.namespace("abacus::catalog");

struct Enrolment {
  identity @0 :Identity;
  path @1 :Data;
  revoked @2 :T.Flag;
}

struct Enrol {
  enrolment @0 :Enrolment;
}

struct Revoke {
  name @0 :Data;
}

struct ListCredentials {}

struct ListCredentialsReply $T.box {
  value @0 :List(Enrolment);
}

interface Methods {
  enrol @0 Enrol -> T.Done $T.method("registry.enrol");
  revoke @1 Revoke -> T.Done $T.method("registry.revoke");
  listCredentials @2 ListCredentials -> ListCredentialsReply $T.method("registry.list");
}
