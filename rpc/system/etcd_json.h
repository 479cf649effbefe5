#pragma once

#include "rpc/task/coordinator.h"

// The messages of etcd's JSON gateway. `prefix` is put before each key that is sent, and taken off
// each key that comes back.
namespace abacus::etcd {

std::string formatTransaction(const Coordinator::Transaction& transaction,
                              const std::string& prefix);
std::string formatCompaction(Coordinator::Revision revision);
// A read of one key as it was at that revision.
std::string formatPastRead(const std::string& key, Coordinator::Revision revision);
// Both must be UTF-8.
std::string formatLogin(const std::string& name, const std::string& password);
// EBADMSG if it is malformed.
Result<Coordinator::Outcome> parseOutcome(std::string_view json, const std::string& prefix);
// The text of a reply that is an error, or else empty.
std::string errorIn(std::string_view json);
// A member of a JSON object that is a string, or else empty.
std::string textMember(std::string_view json, const char* name);

}  // namespace abacus::etcd
