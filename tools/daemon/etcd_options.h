#pragma once

#include "rpc/system/etcd.h"
#include "tools/cli/command.h"

namespace abacus::tools {

// --etcd and the options that go with it.
std::vector<Parameter> etcdParameters(EtcdConfig& target);
// Fails if they do not fit together, and warns of a connection in the clear.
Status checkEtcdOptions(const EtcdConfig& config);

}  // namespace abacus::tools
