#pragma once

#include <optional>
#include <string>
#include <vector>

#include "rpc/system/credential.h"
#include "rpc/system/os.h"
#include "volume/node/manager_session.h"

namespace abacus {

// Stands for the managers of a directory whose catalog is being restored.
constexpr std::string_view kUnfinishedRestore = "restoring";

struct ServerIdentity {
  uint64_t diskId = 0;
  // Empty for the server that founded the volume.
  std::vector<std::string> managers;
  Credential credential;
  ManagerSession::Memory memory;
};

// A server's DIR. Its parts are created in this order, and it is a server's once it has the fourth:
//
//   identity            the format version, the disk's id and where the manager is
//   admin.credential    on the founder only
//   data/               the Disk
//   server.credential
//   pid                 a PidFile, which announces the address once the server has joined
class ServerDirectory {
 public:
  explicit ServerDirectory(std::string path) : path_(std::move(path)) {}

  const std::string& path() const { return path_; }
  std::string dataPath() const { return path_ + "/data"; }
  std::string pidPath() const { return path_ + "/pid"; }
  std::string adminCredentialPath() const { return path_ + "/admin.credential"; }
  std::string credentialPath() const { return path_ + "/server.credential"; }

  // Locks the directory if it exists, and changes nothing. Gives nothing if no server was created.
  Result<std::optional<ServerIdentity>> open();
  // After open() gave nothing. `admin` is saved too if this server founds the volume.
  Status create(const ServerIdentity& identity, const Credential& admin);
  Status update(const ServerIdentity& identity) const;

 private:
  std::string path_;
  Descriptor lock_;
};

// The founding admin gives the server a credential of its own. Any other is used as it is.
Result<ServerIdentity> newServerIdentity(const Credential& issuer,
                                         std::vector<std::string> managers);

}  // namespace abacus
