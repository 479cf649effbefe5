#pragma once

#include <memory>

namespace rocksdb {
class Env;
}

namespace abacus {

// RocksDB's usual environment, except that a write-ahead log is padded ahead of its end. A small
// commit then overwrites blocks that the file already has, and its sync need not wait for the
// filesystem's journal. RocksDB's own recycling of logs would do the same, but rules out recovery
// to a point in time.
std::unique_ptr<rocksdb::Env> makePaddedLogEnv();

}  // namespace abacus
