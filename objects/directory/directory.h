#pragma once

#include "objects/directory/protocol.h"
#include "runtime/object.h"
#include "volume/node/metadata.h"

namespace abacus::directory {

constexpr std::string_view kKind = "directory";

// The directory object runs POSIX operations against the metadata of whichever node it is on. On
// its own client, a change returns as soon as it is made under the lease. On a server that hosts
// it, a change returns once it is durable. It has no state of its own, so its checkpoint is empty.
ObjectType objectType(Metadata& metadata);

// Answers a request on this node, for a client whose directory object is on a host that lacks it.
// Leases keep the two nodes in step, as they do two clients.
template <typename Request>
Answer<Request> answerHere(Metadata& metadata, Request request);

}  // namespace abacus::directory
