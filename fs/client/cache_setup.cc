#include "fs/client/cache_setup.h"

#include "rpc/system/address.h"
#include "rpc/system/private_directory.h"

namespace abacus {

Status validate(const CacheConfig& config) {
  if (config.diskBytes < nearby::kLeastCacheBytes || config.diskBytes > nearby::kMostCacheBytes)
    return Error{EINVAL, "a disk cache's size is from 16 MiB to 8 TiB"};
  if (!config.shareAddress.empty()) TRY(Address::parse(config.shareAddress));
  return Done{};
}

// The process may change its working directory later.
Result<CacheSetup::Directory> CacheSetup::take(SystemLoop& loop, const std::string& path,
                                               std::string_view purpose,
                                               const std::string& volume) {
  Directory directory;
  if (path.empty()) return directory;
  directory.path = TRY(absolutePath(path));
  directory.lock = TRY(claimDirectory(directory.path, purpose, volume));
  directory.disk = std::make_unique<SystemDisk>(loop, directory.path);
  return directory;
}

Result<CacheSetup> CacheSetup::claim(SystemLoop& loop, CacheConfig config,
                                     const std::string& volume) {
  TRY(validate(config));
  if (!config.diskPath.empty() && config.diskPath == config.logPath)
    return Error{EINVAL, "the disk cache and the local log each need a directory of their own"};
  CacheSetup setup;
  setup.cache_ = TRY(take(loop, config.diskPath, "disk cache", volume));
  setup.log_ = TRY(take(loop, config.logPath, "local log", volume));
  if (setup.log_.disk) setup.log_.disk->containFailures();
  setup.config_ = std::move(config);
  return setup;
}

Task<Status> CacheSetup::join(Client& client) {
  nearby::Copies& copies = client.node().copies;
  if (cache_.disk)
    CO_TRY(co_await copies.openDiskCache(*cache_.disk, cache_.path, config_.diskBytes));
  if (!config_.shareAddress.empty()) CO_TRY(copies.share(config_.shareAddress));
  CO_TRY(co_await client.join());
  if (log_.disk) CO_TRY(co_await client.openLog(*log_.disk, log_.path));
  co_return Done{};
}

}  // namespace abacus
