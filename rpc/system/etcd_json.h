#pragma once

#include "rpc/task/coordinator.h"

// The messages of etcd's JSON gateway. Keys have `prefix` in etcd, and not here.
namespace abacus::etcd {

std::string formatTransaction(const Coordinator::Transaction& transaction,
                              const std::string& prefix);
// EBADMSG if it is malformed.
Result<Coordinator::Outcome> parseOutcome(std::string_view json, const std::string& prefix);
// A member of a JSON object that is a string, or else empty.
std::string textMember(std::string_view json, std::string_view name);

}  // namespace abacus::etcd
