#include <memory>

#include "fs/control.h"
#include "rpc/text.h"
#include "tools/command.h"

namespace abacus::tools {

Command pinCommand() {
  using enum Parameter::Count;
  struct Options {
    std::string path;
    std::string kind;
    std::string place;
  };
  const auto options = std::make_shared<Options>();
  const auto takePlace = [options](const std::string& place) -> Status {
    options->place = place;
    if (place == "client" || place == "server" || place == "auto") return Done{};
    return Error{EINVAL, concat("'", place, "' is not client, server or auto")};
  };
  return {"pin",
          "Fix where this mount runs the objects of PATH and all beneath it.",
          {{"PATH", kRequired, into(options->path), "A file or directory in a mount"},
           {"KIND", kRequired, into(options->kind),
            "cache, zstd, raid, directory, filter, copy, a plug-in or all"},
           {"PLACE", kRequired, takePlace, "client, server or auto"}},
          [options] {
            return exitStatusOf(control::pin(options->path, options->kind, options->place));
          }};
}

}  // namespace abacus::tools
