#include "fs/server/disk_directory.h"

#include "fs/server/server_directory.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// It has the same file name as a server's, so that a program that knows no disks refuses it.
constexpr Marker kDiskMarker{"identity", "disk", 1};

}  // namespace

Status DiskDirectory::open(const std::string& volumeId) {
  if (!lock_) {
    Result<Descriptor> lock = lockDirectory(path_);
    if (lock.code() == ENOENT) return Done{};
    lock_ = TRY(std::move(lock));
  }
  Result<std::optional<Marker::Fields>> fields = kDiskMarker.read(path_);
  if (fields.code() == ENOTEMPTY && kServerMarker.read(path_).code() != ENOTEMPTY)
    return openAsServer(volumeId);
  if (!fields) return fields.error();
  kind_ = Kind::kEmpty;
  if (!*fields) return Done{};
  fields_ = **fields;
  const Result<uint64_t> diskId = parseNumber(fields_["disk"]);
  if (!diskId || fields_["volume"].empty()) return kDiskMarker.damaged(path_);
  kind_ = Kind::kDisk;
  diskId_ = *diskId;
  return checkVolume(fields_["volume"], volumeId);
}

Status DiskDirectory::openAsServer(const std::string& volumeId) {
  const std::optional<ServerIdentity> identity = TRY(ServerDirectory(path_).read());
  if (!identity)
    return Error{ENOTEMPTY, concat(path_, " holds a server that was never finished; empty it")};
  TRY(checkVolume(identity->credential.volumeId(), volumeId));
  if (identity->managers.empty() || join(identity->managers, ",") == kUnfinishedRestore) {
    return Error{EINVAL, concat(path_, " has the volume's catalog, so it cannot be given with ",
                                "--disk; serve it as a server's own directory")};
  }
  const std::optional<Marker::Fields> fields = TRY(kServerMarker.read(path_));
  fields_ = fields.value_or(Marker::Fields{});
  kind_ = Kind::kServer;
  diskId_ = identity->diskId;
  return Done{};
}

Status DiskDirectory::checkVolume(const std::string& found, const std::string& wanted) const {
  if (found == wanted) return Done{};
  return Error{EINVAL, concat(path_, " belongs to another volume; name an empty or new directory")};
}

bool DiskDirectory::isMistake(const Error& error) {
  return error.code == EWOULDBLOCK || error.code == ENOTEMPTY || error.code == ENOTDIR ||
         error.code == ENOTSUP || error.code == EINVAL;
}

Status DiskDirectory::create(const std::string& volumeId) {
  TRY(makeDirectories(path_));
  TRY(open(volumeId));
  if (kind_ != Kind::kEmpty)
    return Error{EEXIST, concat("another process has just made use of ", path_)};
  fields_ = {{"volume", volumeId}};
  TRY(renew());
  kind_ = Kind::kDisk;
  return Done{};
}

Status DiskDirectory::renew() {
  const uint64_t diskId = randomSeed();
  fields_["disk"] = concat(diskId);
  TRY((kind_ == Kind::kServer ? kServerMarker : kDiskMarker).write(path_, fields_));
  diskId_ = diskId;
  return Done{};
}

}  // namespace abacus
