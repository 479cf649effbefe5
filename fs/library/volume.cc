#include <unistd.h>

#include <cstdlib>

#include "fs/client/inode_status.h"
#include "fs/library/records_state.h"
#include "fs/server/server_directory.h"
#include "rpc/system/address.h"
#include "rpc/task/text.h"
#include "volume/template.h"

namespace abacus::library {
namespace {

constexpr uint64_t kLeastCacheBytes = 8 * kMiB;

Status checkOptions(const abacusfs::Options& options) {
  if (options.cacheBytes >= kLeastCacheBytes) return Done{};
  return Error{EINVAL, concat("cacheBytes must be at least ", kLeastCacheBytes / kMiB, " MiB")};
}

Result<Engine::Plan> planConnection(const std::string& managers, std::string credentialFile,
                                    const abacusfs::Options& options) {
  TRY(checkOptions(options));
  std::vector<std::string> addresses = split(managers, ',');
  if (addresses.empty()) addresses = {managers};
  for (const std::string& address : addresses) TRY(Address::parse(address));
  const char* usual = secure_getenv("ABACUS_CREDENTIAL");
  if (credentialFile.empty() && usual != nullptr) credentialFile = usual;
  if (credentialFile.empty()) {
    return Error{EINVAL, "a credential is required: name its file, or set ABACUS_CREDENTIAL"};
  }
  const Credential credential = TRY(Credential::load(credentialFile));
  return Engine::Plan{credential, addresses, options};
}

Result<ServerIdentity> foundVolume(ServerDirectory& directory) {
  // Others may already have read what a founder wrote before it crashed.
  Result<Credential> admin = Credential::load(directory.adminCredentialPath());
  if (admin.code() == ENOENT) admin = Credential::found();
  if (!admin) return admin.error();
  const uint64_t diskId = randomSeed();
  const Credential own = TRY(admin->issue({Role::kServer, concat("server-", diskId)}));
  const ServerIdentity identity{diskId, {}, own};
  TRY(directory.create(identity, *admin));
  return identity;
}

Result<Engine::Plan> planEmbedding(std::string path, const abacusfs::Options& options) {
  TRY(checkOptions(options));
  if (path.empty()) return Error{ENOENT, "a volume needs a directory"};
  // The application may change its working directory.
  path = TRY(absolutePath(path));
  const auto directory = std::make_shared<ServerDirectory>(path);
  std::optional<ServerIdentity> identity = TRY(directory->open());
  if (!identity) identity = TRY(foundVolume(*directory));
  if (!identity->managers.empty()) {
    return Error{EINVAL, path + " is a server that joined another's volume; connect to that"};
  }
  return Engine::Plan{identity->credential, {},       options, directory->dataPath(),
                      identity->diskId,     directory};
}

Task<Result<std::unique_ptr<LoopFile>>> openOnLoop(Engine& engine, std::string path, int flags,
                                                   uint32_t mode, std::string stack) {
  auto file = CO_TRY(co_await engine.paths().open(std::move(path), flags, mode, std::move(stack)));
  co_return std::make_unique<LoopFile>(engine.client(), std::move(file), flags,
                                       engine.paths().user().uid == 0);
}

Task<Result<std::string>> templateAt(Engine& engine, std::string path) {
  const directory::Found found = CO_TRY(co_await engine.paths().find(std::move(path), true));
  const Template stack = CO_TRY(co_await engine.client().getTemplate(found.inode));
  co_return formatTemplate(stack);
}

// The path from the volume's root, by which the client labels its stacks.
Task<Result<std::string>> labelOf(Engine& engine, std::string path) {
  const directory::Found found = CO_TRY(co_await engine.paths().find(std::move(path), true));
  co_return engine.client().names().pathOf(found.inode);
}

Task<Result<std::vector<abacusfs::Placement>>> placementAt(Engine& engine, std::string path) {
  const std::string top = CO_TRY(co_await labelOf(engine, std::move(path)));
  const StatusReport report = engine.client().status();
  std::vector<abacusfs::Placement> objects;
  for (const ObjectReport& each : report.own.objects) {
    if (!isWithin(each.path, top)) continue;
    objects.push_back({each.path, each.kind, each.host, each.pinned, each.refusal, each.bytesIn,
                       each.bytesOut, each.cpuNs, each.memoryBytes});
  }
  co_return std::move(objects);
}

Task<Status> pinAt(Engine& engine, Pin pin) {
  pin.path = CO_TRY(co_await labelOf(engine, pin.path));
  co_return co_await engine.client().pin(std::move(pin));
}

directory::Found findOrThrow(Engine& engine, const std::string& path, bool follow) {
  return engine.wait(path, [&] { return engine.paths().find(path, follow); });
}

}  // namespace
}  // namespace abacus::library

namespace abacusfs {

namespace library = abacus::library;

Volume::Volume(std::shared_ptr<library::Engine> engine) : engine_(std::move(engine)) {}

Volume Volume::connect(const std::string& managers, const std::string& credentialFile,
                       const Options& options) {
  return connect(managers, credentialFile, options, {});
}

Volume Volume::connect(const std::string& managers, const std::string& credentialFile,
                       const Options& options, const Caches& caches) {
  library::Engine::Plan plan =
      library::orThrow("", library::planConnection(managers, credentialFile, options));
  plan.caches = {caches.diskCache, caches.diskCacheBytes, caches.shareCache, caches.localLog};
  return Volume(std::make_shared<library::Engine>(std::move(plan)));
}

Volume Volume::embed(const std::string& directory, const Options& options) {
  return Volume(std::make_shared<library::Engine>(
      library::orThrow("", library::planEmbedding(directory, options))));
}

std::string Volume::address() const {
  return engine_->wait("", [&] {
    return abacus::finished<abacus::Result<std::string>>(
        engine_->client().node().session.managerAddress());
  });
}

File Volume::open(const std::string& path, int flags, mode_t mode, const std::string& stack) const {
  auto file =
      engine_->wait(path, [&] { return library::openOnLoop(*engine_, path, flags, mode, stack); });
  return File(std::make_shared<library::FileState>(engine_, path, std::move(file)));
}

struct stat Volume::stat(const std::string& path) const {
  const auto found = library::findOrThrow(*engine_, path, true);
  return abacus::asStat(found.inode, found.record);
}

struct stat Volume::lstat(const std::string& path) const {
  const auto found = library::findOrThrow(*engine_, path, false);
  return abacus::asStat(found.inode, found.record);
}

std::vector<DirectoryEntry> Volume::list(const std::string& path) const {
  std::vector<DirectoryEntry> entries;
  for (auto& [name, entry] : engine_->wait(path, [&] { return engine_->paths().list(path); })) {
    entries.push_back({std::move(name), static_cast<ino_t>(entry.inode), entry.type});
  }
  return entries;
}

void Volume::mkdir(const std::string& path, mode_t mode) const {
  engine_->wait(path, [&] { return engine_->paths().make(path, S_IFDIR | (mode & 01777), ""); });
}

void Volume::rmdir(const std::string& path) const {
  engine_->wait(path, [&] { return engine_->paths().remove(path, true); });
}

void Volume::unlink(const std::string& path) const {
  engine_->wait(path, [&] { return engine_->paths().remove(path, false); });
}

void Volume::rename(const std::string& from, const std::string& to) const {
  engine_->wait(from + " to " + to, [&] { return engine_->paths().rename(from, to); });
}

void Volume::link(const std::string& existing, const std::string& path) const {
  engine_->wait(existing + " to " + path, [&] { return engine_->paths().link(existing, path); });
}

void Volume::symlink(const std::string& target, const std::string& path) const {
  engine_->wait(path, [&] { return engine_->paths().make(path, S_IFLNK | 0777, target); });
}

std::string Volume::readlink(const std::string& path) const {
  const auto found = library::findOrThrow(*engine_, path, false);
  if (!S_ISLNK(found.record.mode))
    throw library::publicError(path, {EINVAL, "not a symbolic link"});
  return found.record.target;
}

void Volume::chmod(const std::string& path, mode_t mode) const {
  engine_->wait(path, [&] { return engine_->paths().changeMode(path, mode); });
}

void Volume::sync() const {
  engine_->wait("cannot write back", [&] { return engine_->client().syncAll(); });
}

std::string Volume::stack(const std::string& path) const {
  return engine_->wait(path, [&] { return library::templateAt(*engine_, path); });
}

void Volume::setStack(const std::string& path, const std::string& stack) const {
  engine_->wait(path, [&] { return engine_->paths().setTemplate(path, stack); });
}

Records Volume::stream(const std::vector<std::string>& paths, const Filters& filters,
                       const StreamOptions& options) const {
  return Records(
      std::make_unique<library::RecordsState>(engine_, paths, nullptr, filters, options));
}

void Volume::makeView(const std::string& source, const std::string& path,
                      const Filters& filters) const {
  engine_->wait(path,
                [&] { return engine_->paths().makeView(source, path, library::asSpecs(filters)); });
}

std::vector<Placement> Volume::placement(const std::string& path) const {
  return engine_->wait(path, [&] { return library::placementAt(*engine_, path); });
}

void Volume::pin(const std::string& path, const std::string& kind, Place place) const {
  abacus::Pin request{path, kind};
  if (place == Place::kClient) request.place = abacus::Place::kClient;
  if (place == Place::kServer) request.place = abacus::Place::kServer;
  engine_->wait(path, [&] { return library::pinAt(*engine_, request); });
}

}  // namespace abacusfs
