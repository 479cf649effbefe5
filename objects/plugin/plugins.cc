#include "objects/plugin/plugins.h"

#include <dlfcn.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <climits>
#include <cstdlib>

#include "objects/filter/filter.h"
#include "rpc/task/log.h"

namespace abacus::plugin {
namespace {

constexpr std::string_view kProgramName = "/abacus-sandbox";
constexpr uint64_t kMostRecordBytes = 128 * kMiB;
constexpr uint64_t kMostArgumentBytes = 64 * kKiB;
constexpr Duration kMemoryRecheck = 100ms;
constexpr std::array<std::string_view, 8> kReservedNames{"all",    "cache", "copy", "directory",
                                                         "filter", "file",  "raid", "zstd"};

std::optional<uint32_t> positiveNumber(std::string_view text) {
  uint32_t number = 0;
  const auto [end, failure] = std::from_chars(text.begin(), text.end(), number);
  if (failure != std::errc() || end != text.end() || number == 0) return std::nullopt;
  return number;
}

std::optional<uint32_t> numberInEnvironment(const char* name) {
  const char* text = secure_getenv(name);
  if (text == nullptr) return std::nullopt;
  const std::optional<uint32_t> number = positiveNumber(text);
  if (!number) logWarning(name, " is ignored, since '", text, "' is not a positive number");
  return number;
}

// Empty if it does not exist.
std::string absolutePath(const std::string& path) {
  std::array<char, PATH_MAX> resolved{};
  return realpath(path.c_str(), resolved.data()) != nullptr ? resolved.data() : "";
}

// Where the sandbox is, relative to the installed library or command, or to one in a build tree.
std::string homeDirectory() {
  Dl_info self{};
  dladdr(reinterpret_cast<void*>(&homeDirectory), &self);
  const std::string module = self.dli_fname != nullptr ? self.dli_fname : "";
  const bool inLibrary = module.find("libabacus.so") != std::string::npos;
  const std::string base = parentDirectory(absolutePath(inLibrary ? module : "/proc/self/exe"));
  for (const char* way : {inLibrary ? "abacus" : ABACUS_HOME_FROM_BIN,
                          inLibrary ? "../../objects/plugin" : "../objects/plugin"}) {
    const std::string home = absolutePath(concat(base, '/', way));
    if (!home.empty() && access(concat(home, kProgramName).c_str(), X_OK) == 0) return home;
  }
  return ABACUS_HOME;
}

std::string packArguments(const std::vector<std::string>& arguments) {
  std::string packed;
  for (const std::string& argument : arguments) {
    const auto size = static_cast<uint32_t>(argument.size());
    packed.append(reinterpret_cast<const char*>(&size), sizeof size).append(argument);
  }
  return packed;
}

}  // namespace

Plugins::Config Plugins::Config::usual() {
  const std::string home = homeDirectory();
  Config config{concat(home, kProgramName)};
  const char* listed = secure_getenv("ABACUS_PLUGIN_PATH");
  for (std::string_view rest = listed != nullptr ? listed : ""; !rest.empty();) {
    const std::string directory(rest.substr(0, rest.find(':')));
    rest.remove_prefix(std::min(directory.size() + 1, rest.size()));
    // A mount leaves its working directory.
    config.directories.push_back(directory.starts_with('/') ? directory : absolutePath(directory));
  }
  config.directories.push_back(home + "/plugins");
  if (const auto mebibytes = numberInEnvironment("ABACUS_PLUGIN_MEMORY_MIB")) {
    config.limits.memoryBytes = *mebibytes * kMiB;
  }
  if (const auto count = numberInEnvironment("ABACUS_PLUGIN_CPU_SECONDS")) {
    config.limits.cpuPerCall = std::chrono::seconds(std::min<uint32_t>(*count, 86400));
  }
  return config;
}

// One stream through a plug-in. Each reply brings a checkpoint, so between calls the process can be
// ended at no loss, and another started later.
class Plugins::Instance final : public filter::Transform, public RingNode {
 public:
  Instance(Plugins& plugins, filter::Spec spec, std::string checkpoint)
      : plugins_(plugins), spec_(std::move(spec)), checkpoint_(std::move(checkpoint)) {}
  ~Instance() override { dropSandbox(); }

  Task<Result<size_t>> process(std::string_view input, bool last, std::string& output) override {
    leaveRing();
    const Finally endCall([this] {
      if (!inRing()) dropSandbox();
    });
    Result<Sandbox::Reply> reply = co_await call(input, last);
    if (reply && reply->number > input.size()) reply = Error{EIO, "its reply is malformed"};
    if (!reply) {
      const std::string why =
          concat("the filter ", spec_.name, " failed: ", printable(reply.error().describe()));
      logWarning(why);
      co_return Error{reply.code(), why};
    }
    output += reply->first;
    checkpoint_ = kStarted + reply->second;
    if (plugins_.clock_.now() >= measuredAt_ + kMemoryRecheck) {
      measuredAt_ = plugins_.clock_.now();
      residentBytes_ = sandbox_->residentBytes();
    }
    plugins_.idle_.append(*this);
    plugins_.roomMade_.wakeAll();
    co_return reply->number;
  }

  uint64_t mostRecordBytes() const override { return kMostRecordBytes; }
  uint64_t memoryBytes() const override { return sandbox_ ? residentBytes_ : 0; }
  std::string checkpoint() const override { return checkpoint_; }

  void dropSandbox() {
    leaveRing();
    if (!sandbox_) return;
    sandbox_.reset();
    --plugins_.sandboxes_;
    plugins_.roomMade_.wakeAll();
  }

 private:
  // Goes before the plug-in's own checkpoint, which may be empty.
  static constexpr char kStarted = 's';

  Task<Result<Sandbox::Reply>> call(std::string_view input, bool last) {
    if (!sandbox_) {
      co_await plugins_.untilRoom();
      const Installed plugin = CO_TRY(plugins_.find(spec_.name, spec_.version));
      const Config& config = plugins_.config_;
      sandbox_ = CO_TRY(Sandbox::start(*plugins_.loop_, plugins_.reapers_, config.program, plugin,
                                       config.limits));
      ++plugins_.sandboxes_;
      const std::string arguments = packArguments(spec_.arguments);
      const size_t started = checkpoint_.empty() ? 0 : 1;
      const std::string_view state = std::string_view(checkpoint_).substr(started);
      CO_TRY(co_await sandbox_->exchange(started, arguments, state));
    }
    co_return co_await sandbox_->exchange(last ? 1 : 0, input, "");
  }

  Plugins& plugins_;
  const filter::Spec spec_;
  std::string checkpoint_;
  std::unique_ptr<Sandbox> sandbox_;
  uint64_t residentBytes_ = 0;
  Instant measuredAt_;
};

Plugins::Plugins(Clock& clock, bool hosting)
    : clock_(clock), loop_(dynamic_cast<SystemLoop*>(&clock)), hosting_(hosting) {
  if (loop_ != nullptr) config_ = Config::usual();
}

Result<Installed> Plugins::find(const std::string& name, uint32_t version) const {
  if (loop_ == nullptr) return Error{ENOEXEC, "this node cannot run plug-ins"};
  Installed plugin = TRY(findInstalled(config_.directories, name, version));
  if (std::count(kReservedNames.begin(), kReservedNames.end(), name) != 0 || plugin.version == 0) {
    return Error{ENOEXEC, concat(plugin.path, " needs a name of its own and a version above 0")};
  }
  if (access(config_.program.c_str(), X_OK) != 0) {
    return Error{ENOEXEC, concat("plug-ins need ", config_.program, ", which is missing")};
  }
  return plugin;
}

Result<filter::Spec> Plugins::resolve(filter::Spec spec) const {
  if (filter::isBuiltIn(spec.name)) return spec;
  if (const size_t at = spec.name.find('@'); at != std::string::npos) {
    const std::optional<uint32_t> version = positiveNumber(spec.name.substr(at + 1));
    if (!version) return Error{EINVAL, concat("'", spec.name, "' is not NAME or NAME@VERSION")};
    spec = {spec.name.substr(0, at), spec.arguments, *version};
  }
  if (packArguments(spec.arguments).size() > kMostArgumentBytes) {
    return Error{EINVAL, concat("the filter's arguments are longer than the limit of ",
                                kMostArgumentBytes / kKiB, " KiB")};
  }
  const Result<Installed> plugin = find(spec.name, spec.version);
  if (!plugin) {
    const std::string where = config_.directories.empty() ? "" : config_.directories.back();
    return Error{ENOEXEC, concat("unknown filter: ", plugin.error().message,
                                 "; grep and sha256 are built in, and plug-ins go in ", where)};
  }
  spec.version = plugin->version;
  return spec;
}

Result<ObjectType> Plugins::objectType(const std::string& kind) {
  TRY(find(kind, 0));
  const auto make =
      [this](const filter::Spec& spec,
             const std::string& checkpoint) -> Result<std::unique_ptr<filter::Transform>> {
    if (hosting_) TRY(find(spec.name, spec.version));
    return std::unique_ptr<filter::Transform>(std::make_unique<Instance>(*this, spec, checkpoint));
  };
  return filter::objectType(clock_, kind, make);
}

Task<> Plugins::untilRoom() {
  while (sandboxes_ >= kMostSandboxes) {
    if (idle_.inRing()) {
      static_cast<Instance&>(idle_.next()).dropSandbox();
    } else {
      co_await roomMade_.wait();
    }
  }
}

}  // namespace abacus::plugin
