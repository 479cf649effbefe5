#include <memory>

#include "fs/fuse/control/control.h"
#include "tools/cli/command.h"

namespace abacus::tools {
namespace {

Status printTemplate(const std::string& path) {
  const std::string text = TRY(control::getTemplate(path));
  return print(text + '\n');
}

}  // namespace

Command stackCommand() {
  using enum Parameter::Count;
  struct Options {
    std::string path;
    std::string text;
  };
  const auto options = std::make_shared<Options>();
  const Parameter path{"PATH", kRequired, into(options->path), "A file or directory in a mount"};
  const Command get{"get", "Print PATH's template.", {path}, [options] {
                      return exitStatusOf(printTemplate(options->path));
                    }};
  const Command set{
      "set",
      "Set PATH's template. New files inherit their directory's.",
      {path, {"TEMPLATE", kRequired, into(options->text), "Layers from the top: cache,raid:2+1"}},
      [options] { return exitStatusOf(control::setTemplate(options->path, options->text)); }};
  return {.name = "stack", .summary = "Show or choose a file's layers.", .verbs = {get, set}};
}

}  // namespace abacus::tools
