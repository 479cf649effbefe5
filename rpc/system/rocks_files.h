#pragma once

#include <memory>

#include "rpc/system/disk_reserve.h"

namespace rocksdb {
class Env;
}

namespace abacus {

// RocksDB's usual environment, except for how files are written. `reserve` must outlive it.
//
// - A write that finds the disk full takes room from `reserve` or waits. RocksDB would refuse all
//   writes from then on.
// - The write-ahead log touches the disk only when it is synced. RocksDB opens and appends to it on
//   the thread that writes a batch, or under a lock that this thread needs, so a frozen or full
//   disk would otherwise stop the loop.
// - The log is padded ahead of its end. A small commit then overwrites blocks that the file already
//   has, and its sync need not wait for the filesystem's journal. RocksDB's own recycling of logs
//   would do the same, but rules out recovery to a point in time.
std::unique_ptr<rocksdb::Env> makeIndexEnv(DiskReserve& reserve);

}  // namespace abacus
