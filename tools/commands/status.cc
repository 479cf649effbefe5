
#include <functional>
#include <memory>

#include "fs/fuse/control/control.h"

#include "tools/cli/command.h"
#include "tools/daemon/mountpoint.h"
#include "tools/output/status_format.h"
#include "volume/health.h"

namespace abacus::tools {
namespace {

struct StatusOptions {
  std::string path;
  bool json = false;
  bool all = false;
};

Status runStatus(StatusOptions options) {
  if (options.path.empty()) options.path = TRY(defaultMountPath());
  const control::Scope scope = options.all ? control::Scope::kVolume : control::Scope::kMount;
  StatusReport report = TRY(control::status(options.path, scope));
  std::erase_if(report.map.servers, std::mem_fn(&ServerInfo::forgotten));
  // A mount that an older program serves sends only the map.
  if (report.problems.empty()) report.problems = problemsOf(report.map);
  return print(options.json ? statusAsJson(report) : statusAsText(report));
}

}  // namespace

Command statusCommand() {
  const auto options = std::make_shared<StatusOptions>();
  return {"status",
          "Show the volume's health, its servers, and where the objects under PATH run.",
          {{"PATH", Parameter::Count::kOptional, into(options->path),
            "A path in a mount (default: the working directory, or the only mount)"},
           flag("-a,--all", options->all, "Cover every client of the volume"),
           flag("--json", options->json, "Print all of it, as JSON")},
          [options] { return exitStatusOf(runStatus(*options)); }};
}

}  // namespace abacus::tools
