#pragma once

#include "objects/cache/pool.h"
#include "objects/cache/protocol.h"
#include "runtime/object.h"

namespace abacus::cache {

constexpr std::string_view kKind = "cache";
// The top of a stack whose template has no cache. It keeps the size, times and lease in the same
// way, but writes through and reads nothing ahead.
constexpr std::string_view kUncachedKind = "file";

// The cache object answers the file:: requests from the node's pool, over the content:: requests of
// the object below. At home it writes back; on a host a change is durable when it is answered.
// An empty checkpoint makes a new one.
ObjectType objectType(Pool& pool, std::string_view kind);

// What a cache object on this node would do for the request, whether or not there is one.
Task<Status> syncHere(Pool& pool, file::Sync request);

}  // namespace abacus::cache
