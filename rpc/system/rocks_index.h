#pragma once

#include <memory>
#include <string>

#include "rpc/system/loop.h"
#include "rpc/task/disk.h"

namespace abacus {

// An Index on the RocksDB database in the directory `path`, which is created if it is missing.
// ENOSPC if the disk is too full to open it, even with the index's DiskReserve.
Result<std::unique_ptr<Index>> openRocksIndex(SystemLoop& loop, const std::string& path,
                                              uint64_t memoryBytes);

}  // namespace abacus
