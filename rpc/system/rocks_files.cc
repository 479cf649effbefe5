#include "rpc/system/rocks_files.h"

#include <fcntl.h>
#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <unistd.h>

#include <algorithm>

#include "rpc/system/os.h"
#include "rpc/task/bytes.h"

namespace abacus {
namespace {

constexpr size_t kLogPaddingBytes = 256 * kKiB;
// Padding is written in addition to the records, which pays only while commits are small.
constexpr size_t kLargestPaddedAppend = 32 * kKiB;
// RocksDB's recovery stops at these bytes, and goes on in the next log only if no change is missing
// in between. It would skip zeros, and so might apply a batch after one that never reached the
// disk.
constexpr char kLogPadding = '\xFF';

class PaddedLog final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  PaddedLog(std::unique_ptr<rocksdb::FSWritableFile> log, Descriptor sameFile)
      : FSWritableFileOwnerWrapper(std::move(log)), sameFile_(std::move(sameFile)) {}

  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& options,
                           rocksdb::IODebugContext* debug) override {
    rocksdb::IOStatus status = target()->Append(data, options, debug);
    end_ += data.size();
    if (status.ok() && end_ > paddedEnd_ && data.size() <= kLargestPaddedAppend) pad();
    return status;
  }

  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& options,
                           const rocksdb::DataVerificationInfo& /*checksum*/,
                           rocksdb::IODebugContext* debug) override {
    return Append(data, options, debug);
  }

 private:
  // A failure costs only speed.
  void pad() {
    const std::string padding(kLogPaddingBytes, kLogPadding);
    const ssize_t count =
        pwrite(sameFile_.get(), padding.data(), padding.size(), static_cast<off_t>(end_));
    paddedEnd_ = end_ + std::max<ssize_t>(count, 0);
  }

  Descriptor sameFile_;
  uint64_t end_ = 0;
  uint64_t paddedEnd_ = 0;
};

class PaddedLogFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  PaddedLogFileSystem() : FileSystemWrapper(rocksdb::FileSystem::Default()) {}

  const char* Name() const override { return "PaddedLogFileSystem"; }

  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* file,
                                    rocksdb::IODebugContext* debug) override {
    rocksdb::IOStatus status = target()->NewWritableFile(path, options, file, debug);
    if (!status.ok() || !path.ends_with(".log")) return status;
    if (Result<Descriptor> sameFile = openPath(path, O_WRONLY)) {
      *file = std::make_unique<PaddedLog>(std::move(*file), sameFile.take());
    }
    return status;
  }
};

}  // namespace

std::unique_ptr<rocksdb::Env> makePaddedLogEnv() {
  return rocksdb::NewCompositeEnv(std::make_shared<PaddedLogFileSystem>());
}

}  // namespace abacus
