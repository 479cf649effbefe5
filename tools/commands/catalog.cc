#include <fcntl.h>
#include <unistd.h>

#include <filesystem>

#include "fs/manager/replication/backup.h"
#include "fs/manager/replication/copy_service.h"
#include "fs/server/server_directory.h"
#include "rpc/system/rocks_index.h"
#include "tools/cli/admin.h"

namespace abacus::tools {
namespace {

constexpr uint64_t kRestoreMemoryBytes = 128 * kMiB;

struct CatalogOptions {
  AdminOptions admin;
  std::string file;
  std::string directory;
  bool replace = false;
};

Status renamePath(const std::string& from, const std::string& to) {
  if (rename(from.c_str(), to.c_str()) != 0) return systemError("cannot write " + to);
  return syncDirectory(parentDirectory(to));
}

// An earlier backup of that name stays until the new one is whole.
Task<Status> backUp(const std::string& path, Client& client, const Credential& admin) {
  const std::string draft = concat(path, kDraftSuffix);
  unlink(draft.c_str());
  const Descriptor file = CO_TRY(openPath(draft, O_WRONLY | O_CREAT | O_EXCL));
  const Finally tidy([&] { unlink(draft.c_str()); });
  CO_TRY(writeAll(file.get(), replica::backupHeading(admin.volumeId()), draft));
  const std::function<Task<Status>(replica::Piece)> append = [&](const replica::Piece& piece) {
    return finished(writeAll(file.get(), replica::backupFrame(piece), draft));
  };
  CO_TRY(co_await replica::copyCatalog(client.node().session, append));
  if (fsync(file.get()) != 0) co_return systemError("cannot write " + draft);
  co_return renamePath(draft, path);
}

Status unpackBackup(replica::BackupReader& reader, const std::string& path) {
  std::error_code ignored;
  std::filesystem::remove_all(path, ignored);
  SystemLoop loop;
  const std::unique_ptr<Index> index = TRY(openRocksIndex(loop, path, kRestoreMemoryBytes));
  return loop.run(reader.restoreInto(*index));
}

Status adoptOwnCopy(const std::string& path) {
  if (access(path.c_str(), F_OK) != 0) return Error{ENOENT, "it has no copy of the catalog"};
  SystemLoop loop;
  const std::unique_ptr<Index> index = TRY(openRocksIndex(loop, path, kRestoreMemoryBytes));
  return loop.run(replica::markRestored(*index));
}

Status naming(const std::string& path, const Status& outcome) {
  if (outcome) return Done{};
  return Error{outcome.code(),
               concat("cannot restore from ", path, ": ", outcome.error().describe())};
}

Result<ServerIdentity> serverForBackup(const CatalogOptions& options, ServerDirectory& directory,
                                       std::optional<ServerIdentity> identity,
                                       const std::string& volume) {
  const bool fresh = !identity;
  if (fresh) {
    const Credential admin = TRY(adminCredential(options.admin));
    identity = TRY(newServerIdentity(admin, {std::string(kUnfinishedRestore)}));
  }
  if (identity->credential.volumeId() != volume)
    return Error{EACCES, options.file + " is a backup of another volume"};
  if (fresh) TRY(directory.create(*identity, identity->credential));
  return *identity;
}

Status restore(const CatalogOptions& options) {
  ServerDirectory directory(options.directory);
  std::optional<ServerIdentity> identity = TRY(directory.open());
  const std::string catalog = directory.dataPath() + "/catalog";
  if (options.file.empty()) {
    TRY(naming(options.directory, adoptOwnCopy(catalog)));
  } else {
    const bool occupied = access(catalog.c_str(), F_OK) == 0;
    if (occupied && !options.replace)
      return Error{EEXIST, options.directory + " has a catalog; give --replace to set it aside"};
    const Descriptor file = TRY(openPath(options.file, O_RDONLY));
    replica::BackupReader reader([&file](size_t size) { return readUpTo(file.get(), size); });
    const Result<std::string> volume = reader.readHeading();
    if (!volume) return naming(options.file, volume.error());
    identity = TRY(serverForBackup(options, directory, identity, *volume));
    const std::string draft = concat(catalog, kDraftSuffix);
    TRY(naming(options.file, unpackBackup(reader, draft)));
    // This mark makes `abacus serve` refuse the directory if the restore is cut short.
    identity->managers = {std::string(kUnfinishedRestore)};
    TRY(directory.update(*identity));
    if (occupied) TRY(renamePath(catalog, concat(catalog, ".replaced-", time(nullptr))));
    TRY(renamePath(draft, catalog));
  }
  if (!identity) return Error{ENOENT, options.directory + " is not a server's directory"};
  identity->managers.clear();
  identity->memory = {};
  TRY(directory.update(*identity));
  return print(concat("Restored. Serve ", printable(options.directory),
                      " without --join, and have the other servers join it.\n"));
}

}  // namespace

Command catalogCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<CatalogOptions>();
  const Parameter admin = credentialParameter(options->admin);
  return {.name = "catalog",
          .summary = "Back up and restore the volume's metadata.",
          .verbs = {{"backup",
                     "Save the catalog as it is at one moment, while the volume is in use.",
                     {{"FILE", kRequired, into(options->file), "The file to write"},
                      volumeParameter(options->admin),
                      admin},
                     [options] {
                       return exitStatusOf(asAdmin(
                           options->admin, std::bind_front(backUp, std::cref(options->file))));
                     }},
                    {"restore",
                     "Make a stopped or new server the manager, with a backup or with its own copy "
                     "of the catalog.",
                     {{"DIR", kRequired, into(options->directory), "The server's directory"},
                      {"--from", kOptional, into(options->file),
                       "A backup (default: the copy that DIR has as a standby)", "FILE"},
                      flag("--replace", options->replace, "Set aside the catalog that DIR has"),
                      admin},
                     [options] { return exitStatusOf(restore(*options)); }}}};
}

}  // namespace abacus::tools
