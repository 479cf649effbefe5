#pragma once

#include "objects/filter/protocol.h"
#include "objects/volume.h"
#include "runtime/object.h"
#include "runtime/protocol.h"

namespace abacus::filter {

constexpr std::string_view kKind = "filter";
// The most that a transform may leave unconsumed, such as one line.
constexpr uint64_t kMaxRecordBytes = 256 * kMiB;

// The filter object answers Next by running a file, read from the object below, through a
// transform.
ObjectType objectType(Clock& clock);
// A filter at the start of the file.
ObjectImage image(InodeId inode, Spec spec);

}  // namespace abacus::filter
