#include "fs/server/server_directory.h"

#include "rpc/task/text.h"

namespace abacus {

Result<std::optional<ServerIdentity>> ServerDirectory::open() {
  if (!lock_) {
    Result<Descriptor> lock = lockDirectory(path_);
    if (lock.code() == ENOENT) return std::optional<ServerIdentity>();
    lock_ = TRY(std::move(lock));
  }
  return read();
}

Result<std::optional<ServerIdentity>> ServerDirectory::read() const {
  const std::optional<ServerIdentity> none;
  std::optional<Marker::Fields> fields = TRY(kServerMarker.read(path_));
  if (!fields) return none;

  const Result<Credential> credential = Credential::load(credentialPath());
  const Result<std::vector<std::string>> data = listDirectory(dataPath());
  if (credential.code() == ENOENT && (data.code() == ENOENT || (data && data->empty())))
    return none;
  if (!credential) return credential.error();
  if (!data) return data.error();
  const Result<uint64_t> diskId = parseNumber((*fields)["disk"]);
  if (!diskId) return kServerMarker.damaged(path_);
  const Result<uint64_t> restoration = parseNumber((*fields)["restoration"]);
  ManagerSession::Memory memory{split((*fields)["candidates"], ','),
                                restoration ? *restoration : 0};
  return std::optional(ServerIdentity{*diskId, split((*fields)["managers"], ','), *credential,
                                      std::move(memory), split((*fields)["extras"], ',')});
}

Status ServerDirectory::create(const ServerIdentity& identity, const Credential& admin) {
  TRY(makeDirectories(path_));
  const std::optional<ServerIdentity> rival = TRY(open());
  if (rival) return Error{EEXIST, concat("another server has just been created in ", path_)};
  TRY(update(identity));
  if (identity.managers.empty()) TRY(admin.save(adminCredentialPath()));
  TRY(makeDirectories(dataPath()));
  return identity.credential.save(credentialPath());
}

Status ServerDirectory::update(const ServerIdentity& identity) const {
  return kServerMarker.write(path_, {{"disk", concat(identity.diskId)},
                                     {"managers", join(identity.managers, ",")},
                                     {"candidates", join(identity.memory.candidates, ",")},
                                     {"restoration", concat(identity.memory.restoration)},
                                     {"extras", join(identity.disks, ",")}});
}

Result<ServerIdentity> newServerIdentity(const Credential& issuer,
                                         std::vector<std::string> managers) {
  if (issuer.identity().role < Role::kServer) {
    return Error{
        EACCES, concat("'", issuer.identity().name,
                       "' is a client's credential; a server joins with an admin's or a server's")};
  }
  ServerIdentity identity{randomSeed(), std::move(managers), issuer};
  if (issuer.canIssue())
    identity.credential = TRY(issuer.issue({Role::kServer, concat("server-", identity.diskId)}));
  return identity;
}

}  // namespace abacus
