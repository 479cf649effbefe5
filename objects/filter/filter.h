#pragma once

#include <functional>

#include "objects/filter/transform.h"
#include "runtime/object.h"
#include "runtime/protocol.h"
#include "volume/map.h"

namespace abacus::filter {

// The kind of the built-in filters. A plug-in's is its name.
constexpr std::string_view kKind = "filter";
constexpr size_t kMostStacked = 8;

using TransformMaker = std::function<Result<std::unique_ptr<Transform>>(
    const Spec& spec, const std::string& checkpoint)>;

// The filter object answers Next by running what it reads from the object below through a
// transform.
ObjectType objectType(Clock& clock, std::string kind = std::string(kKind),
                      TransformMaker make = makeBuiltIn);

// The objects, from the top, that run a file through these filters in turn.
std::vector<ObjectImage> images(InodeId inode, const std::vector<Spec>& specs);

}  // namespace abacus::filter
