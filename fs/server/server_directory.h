#pragma once

#include <optional>
#include <string>
#include <vector>

#include "fs/server/marker.h"
#include "rpc/system/credential.h"
#include "rpc/system/os.h"
#include "volume/node/manager_session.h"

namespace abacus {

// Saved in place of ServerIdentity::managers while 'abacus catalog restore' is at work, so that a
// server does not start on a restore that was cut short.
constexpr std::string_view kUnfinishedRestore = "restoring";

constexpr Marker kServerMarker{"identity", "server", 1};

struct ServerIdentity {
  uint64_t diskId = 0;
  // Empty for the server that founded the volume.
  std::vector<std::string> managers;
  Credential credential;
  ManagerSession::Memory memory;
  // As DiskSet::fingerprints().
  std::vector<std::string> disks;
};

// The DIR of 'abacus serve'. Its parts are created in this order. It counts as a server only once
// it has server.credential, so a creation that was cut short starts again:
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
  // The same without the lock, for a caller that holds it.
  Result<std::optional<ServerIdentity>> read() const;
  // Makes a new server, once open() has found none. A founder saves `admin` too.
  Status create(const ServerIdentity& identity, const Credential& admin);
  Status update(const ServerIdentity& identity) const;

 private:
  std::string path_;
  Descriptor lock_;
};

// If `issuer` is the founding admin's credential, it issues a new one for the server. Otherwise the
// server uses `issuer` itself.
Result<ServerIdentity> newServerIdentity(const Credential& issuer,
                                         std::vector<std::string> managers);

}  // namespace abacus
