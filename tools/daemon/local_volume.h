#pragma once

#include <optional>
#include <string>
#include <vector>

#include "fs/server/server_directory.h"
#include "tools/daemon/process.h"

namespace abacus::tools {

// The DIR of `abacus up`:
//
//   local-volume        the format version, and each server's latest address
//   server-N/           a ServerDirectory; server-0 is the manager
//   server-N.log
//   mount.pid           a PidFile, which announces the mountpoint
//   mount.log
class LocalVolume {
 public:
  static constexpr uint64_t kMostServers = 64;

  // Locks the directory against other runs of `up` and `down`. A missing or empty directory gives a
  // volume with no servers.
  static Result<LocalVolume> open(const std::string& path);

  uint64_t serverCount() const { return addresses_.size(); }
  // Creates the directory if need be.
  Status growTo(uint64_t serverCount);

  ServerDirectory server(uint64_t number) const;
  const std::string& managerAddress() const { return addresses_.front(); }
  std::string mountPidPath() const { return path_ + "/mount.pid"; }
  std::string mountLogPath() const { return path_ + "/mount.log"; }
  std::optional<Process> mountProcess() const { return Process::holding(mountPidPath()); }
  // Where the volume is, or was last, mounted.
  std::string mountpoint() const { return PidFile::announcement(mountPidPath()); }
  bool allServersRun() const;

  // Starts the servers that are not running, and waits until all have joined. If the manager cannot
  // have its old port, the mount is stopped, because it would never find the new one.
  Status startServers();
  Status stopMount() const;
  // Stops the manager last, since the others need it to leave in good order.
  Status stopServers() const;

 private:
  explicit LocalVolume(std::string path) : path_(std::move(path)) {}

  Status lockAndRead();
  Status save() const;
  Status startServer(uint64_t number);
  // Returns the address that the server listens on.
  Result<std::string> launchServer(uint64_t number, const std::string& address) const;
  Status stopServersFrom(uint64_t first) const;

  std::string path_;
  Descriptor lock_;
  std::vector<std::string> addresses_;
};

}  // namespace abacus::tools
