#pragma once

#include <string>
#include <vector>

#include "rpc/system/json.h"

namespace abacus::tools {

// What a command prints for --json: an object with a line for each member, and a line for each item
// of a member that is a list. It is safe to show on a terminal, since every character that
// printable() would escape is written as \uXXXX. A byte that is not UTF-8 becomes U+FFFD.
std::string formatJson(const std::vector<Json::Member>& members);

// An object in which "path" is followed by "path_hex", its exact bytes, if they are not UTF-8.
Json objectWithPath(const std::vector<Json::Member>& members);
// "node": the address of a server, or null for the client, whose `host` is empty.
Json::Member nodeMember(const std::string& host);

}  // namespace abacus::tools
