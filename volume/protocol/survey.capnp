@0xf37f1f493526bb8d;

using T = import "/rpc/task/types.capnp";
using import "/volume/report.capnp".ClientReport;

$T.namespace("abacus::survey");

struct Describe {
  mostStacks @0 :UInt32;
}

struct Gather {}

struct GatherReply $T.box {
  value @0 :List(ClientReport);
}

interface Methods {
  describe @0 Describe -> ClientReport $T.method("survey.describe");
  gather @1 Gather -> GatherReply $T.method("survey.gather");
}
