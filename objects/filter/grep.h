#pragma once

#include "objects/filter/transform.h"

namespace abacus::filter {

// Selects lines as `LC_ALL=C grep -a` does. See Spec for the arguments.
Result<std::unique_ptr<Transform>> makeGrep(const Spec& spec, const std::string& checkpoint);

}  // namespace abacus::filter
