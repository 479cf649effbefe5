#include <algorithm>
#include <memory>

#include "fs/control.h"
#include "fs/names.h"
#include "rpc/text.h"
#include "tools/command.h"
#include "tools/mountpoint.h"
#include "tools/status_format.h"

namespace abacus::tools {
namespace {

struct StatusOptions {
  std::string path;
  bool json = false;
};

// The working directory if it is in a mount, or else the only mount.
Result<std::string> defaultStatusPath() {
  const std::vector<std::string> mounts = abacusMountpoints();
  const Result<std::string> here = canonicalPath(".");
  const auto holdsHere = [&here](const std::string& mount) { return isWithin(*here, mount); };
  if (here && std::any_of(mounts.begin(), mounts.end(), holdsHere)) return *here;
  if (mounts.size() == 1) return mounts[0];
  if (mounts.empty()) return Error{ENOENT, "no AbacusFS volume is mounted; 'abacus up' makes one"};
  return Error{EINVAL, concat("there are several mounts; name one of ", join(mounts, ", "))};
}

Status runStatus(StatusOptions options) {
  if (options.path.empty()) options.path = TRY(defaultStatusPath());
  const StatusReport report = TRY(control::status(options.path));
  return print(options.json ? statusAsJson(report) : statusAsText(report));
}

}  // namespace

Command statusCommand() {
  const auto options = std::make_shared<StatusOptions>();
  return {"status",
          "Show the volume's health, its servers, and where the objects under PATH run.",
          {{"PATH", Parameter::Count::kOptional, into(options->path),
            "A path in a mount (default: the working directory, or the only mount)"},
           flag("--json", options->json, "Print all of it, as JSON")},
          [options] { return exitStatusOf(runStatus(*options)); }};
}

}  // namespace abacus::tools
