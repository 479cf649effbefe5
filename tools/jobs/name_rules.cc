#include "tools/jobs/name_rules.h"

#include <fnmatch.h>

namespace abacus::tools {
namespace {

bool matchesEndOf(const std::string& glob, const std::string& path) {
  for (size_t at = 0; at <= path.size(); ++at) {
    const bool starts = at == 0 || (path[at - 1] == '/' && path[at] != '/');
    if (starts && fnmatch(glob.c_str(), path.c_str() + at, 0) == 0) return true;
  }
  return false;
}

}  // namespace

bool NameRules::admits(const std::string& path) const {
  for (auto rule = rules_.rbegin(); rule != rules_.rend(); ++rule) {
    if (matchesEndOf(rule->glob, path)) return rule->includes;
  }
  return rules_.empty() || !rules_.front().includes;
}

}  // namespace abacus::tools
