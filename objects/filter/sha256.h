#pragma once

#include "objects/filter/transform.h"

namespace abacus::filter {

Result<std::unique_ptr<Transform>> makeSha256(const Spec& spec, const std::string& checkpoint);

}  // namespace abacus::filter
