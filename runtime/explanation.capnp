@0xc7ea18f95fc87261;

using T = import "/rpc/task/types.capnp";
using import "/runtime/model.capnp".Conditions;
using import "/runtime/model.capnp".CutRange;
using import "/runtime/model.capnp".Prediction;
using import "/runtime/model.capnp".Work;

$T.namespace("abacus");

struct Explanation {
  kinds @0 :List(T.DataBox);
  work @1 :Work;
  candidates @2 :List(Explanation.Candidate);
  range @3 :CutRange;
  reasoning @4 :Data;

  struct Candidate {
    address @0 :Data;
    conditions @1 :Conditions;
    predictions @2 :List(Prediction);
  }
}
