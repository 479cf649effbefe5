#include <memory>

#include "fs/fuse/control/filter_control.h"
#include "tools/cli/command.h"

namespace abacus::tools {

Command viewCommand() {
  using enum Parameter::Count;
  struct Options {
    std::string source;
    std::string name;
    filter::Spec filter;
  };
  const auto options = std::make_shared<Options>();
  return {
      "view",
      "Make a read-only file whose content is another's through a filter.",
      {{"SOURCE", kRequired, into(options->source), "A file in a mount"},
       {"NAME", kRequired, into(options->name), "The new file, in the same mount"},
       {"FILTER", kRequired, into(options->filter.name), "grep, sha256 or a plug-in's name"},
       {"ARG", kRest, into(options->filter.arguments), "For the filter, such as: -i error"}},
      [options] {
        return exitStatusOf(control::makeView(options->source, options->name, {options->filter}));
      }};
}

}  // namespace abacus::tools
