#pragma once

#include <memory>
#include <string>

#include "rpc/system/disk_fault.h"
#include "rpc/system/loop.h"
#include "rpc/task/disk.h"

namespace abacus {

// An Index on the RocksDB database in the directory `path`, which is created if it is missing.
// ENOSPC if the disk is too full to open it, even with the index's DiskReserve, and EIO only if
// its files are damaged or cannot be read. A failed write or sync is raised in `fault`.
Result<std::unique_ptr<Index>> openRocksIndex(
    SystemLoop& loop, const std::string& path, uint64_t memoryBytes,
    std::shared_ptr<DiskFault> fault = std::make_shared<DiskFault>());

}  // namespace abacus
