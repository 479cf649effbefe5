#pragma once

#include <string>
#include <vector>

namespace abacus::tools {

// Chooses names by wildcards, as grep's --include and --exclude do. The last rule that matches
// decides. A name that none matches is admitted, unless the first rule is one that includes.
class NameRules {
 public:
  void include(std::string glob) { rules_.push_back({std::move(glob), true}); }
  void exclude(std::string glob) { rules_.push_back({std::move(glob), false}); }

  // A rule matches a path if it matches the whole of it, or all that follows one of its slashes.
  bool admits(const std::string& path) const;

 private:
  struct Rule {
    std::string glob;
    bool includes;
  };
  std::vector<Rule> rules_;
};

}  // namespace abacus::tools
