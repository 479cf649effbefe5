#include "tools/daemon/local_volume.h"

#include <fcntl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "fs/server/marker.h"
#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/daemon/mountpoint.h"

namespace abacus::tools {
namespace {

constexpr Marker kVolumeMarker{"local-volume", "local volume", 1};
constexpr const char* kAnyLoopbackPort = "127.0.0.1:0";
constexpr Duration kStartDeadline = 60s;
constexpr Duration kStartPoll = 5ms;
constexpr Duration kStopPatience = 20s;

Status stopHolder(const std::string& pidPath) {
  const std::optional<Process> process = Process::holding(pidPath);
  if (!process) return Done{};
  const bool willing = TRY(process->stop(kStopPatience));
  if (!willing) complain(concat("the process of ", pidPath, " did not stop, and was killed"));
  return Done{};
}

}  // namespace

Result<LocalVolume> LocalVolume::open(const std::string& path) {
  LocalVolume volume(path);
  if (access(path.c_str(), F_OK) == 0 || errno != ENOENT) TRY(volume.lockAndRead());
  return volume;
}

Status LocalVolume::lockAndRead() {
  lock_ = TRY(lockDirectory(path_));
  std::optional<Marker::Fields> fields = TRY(kVolumeMarker.read(path_));
  path_ = TRY(canonicalPath(path_));
  if (!fields) return Done{};
  addresses_ = split((*fields)["servers"], ' ');
  if (addresses_.empty()) return kVolumeMarker.damaged(path_);
  return Done{};
}

Status LocalVolume::growTo(uint64_t serverCount) {
  if (!lock_) {
    TRY(makeDirectories(path_));
    TRY(lockAndRead());
  }
  if (serverCount <= addresses_.size()) return Done{};
  addresses_.resize(serverCount, kAnyLoopbackPort);
  return save();
}

Status LocalVolume::save() const {
  return kVolumeMarker.write(path_, {{"servers", join(addresses_, " ")}});
}

ServerDirectory LocalVolume::server(uint64_t number) const {
  return ServerDirectory(concat(path_, "/server-", number));
}

bool LocalVolume::allServersRun() const {
  for (uint64_t number = 0; number < serverCount(); ++number) {
    if (!Process::holding(server(number).pidPath())) return false;
  }
  return true;
}

Status LocalVolume::startServers() {
  const ServerDirectory manager = server(0);
  if (access(manager.dataPath().c_str(), F_OK) != 0 &&
      access(server(1).dataPath().c_str(), F_OK) == 0) {
    return Error{ENOENT, concat(manager.dataPath(), " is missing, and it held the volume's ",
                                "metadata; restore it from a backup")};
  }
  const std::string oldAddress = managerAddress();
  TRY(startServer(0));
  if (managerAddress() != oldAddress) {
    TRY(stopMount());
    TRY(stopServersFrom(1));
  }
  for (uint64_t number = 1; number < serverCount(); ++number) TRY(startServer(number));
  return Done{};
}

Status LocalVolume::startServer(uint64_t number) {
  const std::string pidPath = server(number).pidPath();
  std::string& address = addresses_[number];
  if (Process::holding(pidPath) && PidFile::announcement(pidPath) == address) return Done{};
  TRY(stopHolder(pidPath));  // one that an interrupted `up` left half started
  Result<std::string> bound = launchServer(number, address);
  if (bound.code() == EADDRINUSE) bound = launchServer(number, kAnyLoopbackPort);
  if (!bound) return bound.error();
  if (*bound == address) return Done{};
  address = *bound;
  return save();
}

Result<std::string> LocalVolume::launchServer(uint64_t number, const std::string& address) const {
  const ServerDirectory directory = server(number);
  const std::string program = TRY(canonicalPath("/proc/self/exe"));
  std::vector<std::string> arguments{program, "serve", directory.path(), "--listen", address};
  if (number > 0) {
    arguments.insert(arguments.end(),
                     {"--join", managerAddress(), "--credential", server(0).adminCredentialPath()});
  }
  const std::string logPath = directory.path() + ".log";
  const Descriptor log = TRY(openPath(logPath, O_RDWR | O_CREAT | O_APPEND));
  // Emptied, so that any announcement is the new process's.
  if (truncate(directory.pidPath().c_str(), 0) != 0 && errno != ENOENT) {
    return systemError("cannot write " + directory.pidPath());
  }
  const pid_t child = TRY(spawnDetached(arguments, log.get()));

  for (Duration waited{}; waited < kStartDeadline; waited += kStartPoll) {
    std::string announced = PidFile::announcement(directory.pidPath());
    if (!announced.empty()) return announced;
    if (waitpid(child, nullptr, WNOHANG) == child) {
      const std::string reason = lastLineOf(log.get());
      const int code = reason.ends_with(Error{EADDRINUSE}.describe()) ? EADDRINUSE : EIO;
      if (reason.starts_with(kErrorPrefix)) return Error{code, reason.substr(kErrorPrefix.size())};
      return Error{EIO, concat("a server died as it started; see ", logPath)};
    }
    usleep(kStartPoll / 1us);
  }
  kill(child, SIGKILL);
  return Error{ETIMEDOUT, concat("a server did not start in time; see ", logPath)};
}

Status LocalVolume::stopMount() const {
  TRY(stopHolder(mountPidPath()));
  const std::string path = mountpoint();
  if (mountStateAt(path) == MountState::kDead) return unmount(path, MountState::kDead);
  return Done{};
}

Status LocalVolume::stopServers() const { return stopServersFrom(0); }

Status LocalVolume::stopServersFrom(uint64_t first) const {
  for (uint64_t number = serverCount(); number > first; --number) {
    TRY(stopHolder(server(number - 1).pidPath()));
  }
  return Done{};
}

}  // namespace abacus::tools
