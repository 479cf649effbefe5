#include "objects/filter/transform.h"

#include "objects/filter/grep.h"
#include "rpc/text.h"

namespace abacus::filter {

Result<std::unique_ptr<Transform>> makeTransform(const Spec& spec, const std::string& checkpoint) {
  if (spec.name == "grep") return makeGrep(spec, checkpoint);
  return Error{EINVAL, concat("there is no filter named '", spec.name, "'")};
}

}  // namespace abacus::filter
