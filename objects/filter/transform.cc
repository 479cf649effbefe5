#include "objects/filter/transform.h"

#include "objects/filter/grep.h"
#include "objects/filter/sha256.h"
#include "rpc/task/text.h"

namespace abacus::filter {

bool isBuiltIn(std::string_view name) { return name == "grep" || name == "sha256"; }

bool prepareToTravel(Spec& spec) {
  if (spec.name != "grep") return !isBuiltIn(spec.name);
  const Result<GrepOptions> options = GrepOptions::parse(spec.arguments);
  if (!options) return false;
  spec.arguments = options->arguments();
  return options->needNewerNode();
}

Result<std::unique_ptr<Transform>> makeBuiltIn(const Spec& spec, const std::string& checkpoint) {
  if (spec.name == "grep") return makeGrep(spec, checkpoint);
  if (spec.name == "sha256") return makeSha256(spec, checkpoint);
  return Error{EINVAL, concat("there is no filter named '", spec.name, "'")};
}

}  // namespace abacus::filter
