#pragma once

#include <memory>
#include <string>

#include "fs/client/client.h"
#include "rpc/system/os.h"
#include "rpc/system/system_disk.h"

namespace abacus {

constexpr uint64_t kDefaultDiskCacheBytes = 10 * kGiB;

// Each path or address that is empty turns its feature off.
struct CacheConfig {
  std::string diskPath;
  uint64_t diskBytes = kDefaultDiskCacheBytes;
  std::string shareAddress;
  std::string logPath;
};

// EINVAL if a value is out of range or malformed.
Status validate(const CacheConfig& config);

// Gives a client of a real machine its caches and its local log. It must outlive the client.
class CacheSetup {
 public:
  // Takes the directories, for the volume with that id.
  static Result<CacheSetup> claim(SystemLoop& loop, CacheConfig config, const std::string& volume);
  // In place of Client::join().
  Task<Status> join(Client& client);

 private:
  // It has no disk if its feature is off.
  struct Directory {
    std::string path;
    Descriptor lock;
    std::unique_ptr<SystemDisk> disk;
  };

  static Result<Directory> take(SystemLoop& loop, const std::string& path, std::string_view purpose,
                                const std::string& volume);

  CacheConfig config_;
  Directory cache_;
  Directory log_;
};

}  // namespace abacus
