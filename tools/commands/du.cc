#include <memory>

#include "fs/fuse/control/control.h"
#include "fs/fuse/control/version_control.h"
#include "tools/cli/command.h"
#include "tools/output/json.h"
#include "tools/output/outcome.h"

namespace abacus::tools {
namespace {

Result<versions::UsageReport> usageAt(const std::string& path) {
  struct stat found {};
  if (stat(path.c_str(), &found) != 0) return systemError(path);
  if (!S_ISDIR(found.st_mode)) {
    TRY(control::status(path));
    return versions::UsageReport{{static_cast<uint64_t>(found.st_size), 1}};
  }
  const auto directory = TRY(control::Directory::open(path));
  return directory.ask(versions::GetUsage{.detail = versions::Detail::kWithSnapshots});
}

Status printUsage(const std::string& path, bool json) {
  const versions::UsageReport report = TRY(usageAt(path));
  if (json) {
    return print(formatJson(objectWithPath({{"path", path},
                                            {"bytes", report.used.bytes},
                                            {"files", report.used.files},
                                            {"snapshots", report.snapshots},
                                            {"snapshot_bytes", report.snapshotBytes}})
                                .members()));
  }
  std::string text = concat(printable(path), ": ", formatSize(report.used.bytes), " in ",
                            counted(report.used.files, "file"));
  if (report.snapshots != 0)
    text += concat(", and ", formatSize(report.snapshotBytes), " more in ",
                   counted(report.snapshots, "snapshot"));
  return print(text + '\n');
}

}  // namespace

Command duCommand() {
  const auto options = std::make_shared<std::pair<std::string, bool>>();
  return {"du",
          "Show the bytes and files beneath a directory, and what its snapshots hold, at once.",
          {{"PATH", Parameter::Count::kRequired, into(options->first), "A path in a mount"},
           flag("--json", options->second, "For programs")},
          [options] { return exitStatusOf(printUsage(options->first, options->second)); }};
}

}  // namespace abacus::tools
