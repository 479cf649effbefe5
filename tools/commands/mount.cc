#include <algorithm>
#include <cstdlib>

#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/daemon/metrics_server.h"
#include "tools/daemon/mount_process.h"
#include "tools/daemon/mountpoint.h"

namespace abacus::tools {
namespace {

// A name that ends in '=' or '-' stands for all that start with it.
constexpr std::string_view kKernelOptions =
    "ro rw suid nosuid dev nodev exec noexec sync async dirsync atime noatime allow_other "
    "context= fscontext= defcontext= rootcontext=";
// Options that are meant for mount(8) or systemd, concern access times, or hold for every mount.
constexpr std::string_view kIgnoredOptions =
    "defaults auto noauto nofail _netdev user nouser users owner group user= comment= x- X- "
    "relatime norelatime nostrictatime diratime nodiratime lazytime nolazytime default_permissions";

struct MountOptions {
  MountRequest request;
  bool foreground = false;
  bool fake = false;
  bool unused = false;
};

bool isListedIn(std::string_view names, const std::string& option) {
  const std::vector<std::string> listed = split(names, ' ');
  return std::any_of(listed.begin(), listed.end(), [&](const std::string& name) {
    return name.ends_with('=') || name.ends_with('-') ? option.starts_with(name) : option == name;
  });
}

Status takeMountOption(MountRequest& request, const std::string& option) {
  const std::string value = option.substr(option.find('=') + 1);
  if (option.starts_with("cache=")) return sizeInto(request.config.cacheBytes, 8 * kMiB)(value);
  if (option.starts_with("credential=")) return into(request.credentialPath)(value);
  if (option.starts_with("log=")) return into(request.logPath)(value);
  if (option.starts_with("metrics=")) return metricsAddressInto(request.metricsAddress)(value);
  if (option == "nometer") {
    request.config.metering = false;
  } else if (isListedIn(kKernelOptions, option)) {
    request.config.kernelOptions.push_back(option);
  } else if (!isListedIn(kIgnoredOptions, option)) {
    return Error{EINVAL, concat("'", option, "' is not a mount option")};
  }
  return Done{};
}

Result<int> runMountCommand(MountOptions options) {
  MountRequest& request = options.request;
  if (const char* usual = std::getenv("ABACUS_CREDENTIAL"); request.credentialPath.empty()) {
    if (usual == nullptr || *usual == '\0') {
      return wrongUsage(
          "a credential is required: give --credential FILE or -o credential=FILE, or set "
          "ABACUS_CREDENTIAL");
    }
    request.credentialPath = usual;
  }
  request.config.mountpoint = TRY(checkMountpoint(request.config.mountpoint));
  if (options.fake) return 0;
  return exitStatusOf(options.foreground ? mountInForeground(request) : mountInBackground(request));
}

Command basicMountCommand(std::string name, const std::shared_ptr<MountOptions>& options) {
  using enum Parameter::Count;
  MountRequest& request = options->request;
  const auto takeOptions = [&request](const std::string& list) -> Status {
    for (const std::string& option : split(list, ',')) TRY(takeMountOption(request, option));
    return Done{};
  };
  return {std::move(name),
          "Mount a volume, and return when it is usable. umount syncs and ends it.",
          {{"MANAGER", kRequired, addressesInto(request.config.managers),
            "One or more of the volume's servers, as HOST:PORT[,...]"},
           {"MOUNTPOINT", kRequired, into(request.config.mountpoint), "An existing directory"},
           {"-o", kAny, takeOptions,
            "cache=SIZE, credential=FILE, log=FILE, metrics=[HOST:]PORT, nometer, and generic ones "
            "such as ro",
            "OPTIONS"}},
          [options] { return runMountCommand(*options); }};
}

}  // namespace

Command mountCommand() {
  const auto options = std::make_shared<MountOptions>();
  Command command = basicMountCommand("mount", options);
  command.parameters.push_back(
      {"--credential", Parameter::Count::kOptional, into(options->request.credentialPath),
       "A credential of the volume (default: $ABACUS_CREDENTIAL)", "FILE"});
  command.parameters.push_back(
      flag("--foreground", options->foreground, "Stay until unmounted, and log to standard error"));
  return command;
}

Command mountHelperCommand() {
  const auto options = std::make_shared<MountOptions>();
  Command command = basicMountCommand("mount.abacus", options);
  command.parameters.push_back(flag("-f", options->fake, "Check the arguments, but do not mount"));
  command.parameters.push_back(flag("-n,-s,-v", options->unused, "Accepted for mount(8)"));
  return command;
}

}  // namespace abacus::tools
