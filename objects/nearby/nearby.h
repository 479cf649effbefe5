#pragma once

#include "objects/nearby/copies.h"

namespace abacus::nearby {

constexpr std::string_view kKind = "nearby";

// The nearby object sits on the raid object in the stacks of a client that has a disk cache or
// shares its caches. It answers reads from those, and passes all else on. The copies are anchored
// to the client: on a server, the object passes everything on. It has no state.
ObjectType objectType(Copies& copies);

}  // namespace abacus::nearby
