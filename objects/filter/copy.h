#pragma once

#include <string_view>

#include "runtime/object.h"
#include "volume/content.h"

namespace abacus::copy {

constexpr std::string_view kKind = "copy";

// Copies from the start of the range and returns how much, which is 0 only at the source's end. It
// stops early after a short while, so that the stack can move and the caller can be interrupted.
struct Copy {
  static constexpr std::string_view kName = "copy.copy";
  using Reply = uint64_t;
  RequestId id;
  InodeId source{};
  Range range;
  InodeId target{};
  uint64_t targetOffset = 0;
  bool dropPrivileges = false;
};

// The copy object reads one file and writes another, both through the object below. It has no
// state.
ObjectType objectType(Clock& clock);

}  // namespace abacus::copy
