#include <memory>

#include "fs/fuse/control/control.h"
#include "tools/cli/command.h"

namespace abacus::tools {

Command pinCommand() {
  using enum Parameter::Count;
  struct Options {
    std::string path;
    std::string kind;
    Place place = Place::kAuto;
    bool asDefault = false;
  };
  const auto options = std::make_shared<Options>();
  const auto takePlace = [options](const std::string& word) -> Status {
    options->place = TRY(parsePlace(word));
    return Done{};
  };
  return {"pin",
          "Fix where this mount runs the objects of PATH and all beneath it.",
          {{"PATH", kRequired, into(options->path), "A file or directory in a mount"},
           {"KIND", kRequired, into(options->kind),
            "cache, zstd, raid, directory, filter, copy, a plug-in or all"},
           {"PLACE", kRequired, takePlace, "client, server or auto"},
           flag("--default", options->asDefault,
                "Store it with the directory, for every client whose own pins say nothing")},
          [options] {
            const auto set = options->asDefault ? control::setDirectoryPin : control::pin;
            return exitStatusOf(set(options->path, options->kind, options->place));
          }};
}

}  // namespace abacus::tools
