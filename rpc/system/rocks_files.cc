#include "rpc/system/rocks_files.h"

#include <fcntl.h>
#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <unistd.h>

#include <algorithm>
#include <mutex>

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

// Never RocksDB's NoSpace, on which it would start a recovery of its own.
rocksdb::IOStatus toRocks(const Status& status) {
  return status ? rocksdb::IOStatus::OK() : rocksdb::IOStatus::IOError(status.error().describe());
}

// A new file that is written from start to end. It is created by the first write.
class IndexFile : public rocksdb::FSWritableFile {
 public:
  IndexFile(std::string path, DiskReserve& reserve)
      : path_(std::move(path)),
        reserve_(reserve),
        urgency_(path_.ends_with(".sst") ? DiskReserve::Urgency::kBackground
                                         : DiskReserve::Urgency::kCommit) {}

  // Writes all of `data`, or leaves the end of the file where it was.
  Status extend(std::string_view data) {
    uint64_t done = 0;
    TRY(reserve_.retryWhileFull(urgency_, [&]() -> Status {
      if (!file_) file_ = TRY(openPath(path_, O_WRONLY | O_CREAT | O_TRUNC));
      while (done < data.size()) {
        const ssize_t count = writeAt(end_ + done, data.substr(done));
        if (count < 0 && errno != EINTR) return systemError("cannot write " + path_);
        done += std::max<ssize_t>(count, 0);
      }
      return Done{};
    }));
    end_ += done;
    return Done{};
  }

  using FSWritableFile::Append;
  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& /*options*/,
                           rocksdb::IODebugContext* /*debug*/) override {
    return toRocks(extend(data.ToStringView()));
  }
  rocksdb::IOStatus Flush(const rocksdb::IOOptions& /*options*/,
                          rocksdb::IODebugContext* /*debug*/) override {
    return rocksdb::IOStatus::OK();
  }
  rocksdb::IOStatus Sync(const rocksdb::IOOptions& /*options*/,
                         rocksdb::IODebugContext* /*debug*/) override {
    if (fdatasync(file_.get()) != 0) return toRocks(systemError("cannot sync " + path_));
    return rocksdb::IOStatus::OK();
  }
  // Only starts the write-back. A failure shows in the next Sync().
  rocksdb::IOStatus RangeSync(uint64_t offset, uint64_t length,
                              const rocksdb::IOOptions& /*options*/,
                              rocksdb::IODebugContext* /*debug*/) override {
    sync_file_range(file_.get(), static_cast<off_t>(offset), static_cast<off_t>(length),
                    SYNC_FILE_RANGE_WRITE);
    return rocksdb::IOStatus::OK();
  }
  rocksdb::IOStatus Close(const rocksdb::IOOptions& /*options*/,
                          rocksdb::IODebugContext* /*debug*/) override {
    file_ = {};
    return rocksdb::IOStatus::OK();
  }
  uint64_t GetFileSize(const rocksdb::IOOptions& /*options*/,
                       rocksdb::IODebugContext* /*debug*/) override {
    return end_;
  }

 protected:
  uint64_t end() const { return end_; }
  ssize_t writeAt(uint64_t offset, std::string_view data) const {
    return pwrite(file_.get(), data.data(), data.size(), static_cast<off_t>(offset));
  }

 private:
  const std::string path_;
  DiskReserve& reserve_;
  const DiskReserve::Urgency urgency_;
  Descriptor file_;
  std::atomic<uint64_t> end_ = 0;
};

// RocksDB starts a new log with each write buffer, which bounds what waits here. It closes a log
// once a table has the log's changes or the database closes, so what was never synced is dropped.
class WriteAheadLog final : public IndexFile {
 public:
  using IndexFile::Append;
  using IndexFile::IndexFile;

  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& /*options*/,
                           rocksdb::IODebugContext* /*debug*/) override {
    const std::lock_guard lock(appending_);
    appended_.append(data.data(), data.size());
    return rocksdb::IOStatus::OK();
  }

  // RocksDB runs one of these at a time, beside any Append().
  rocksdb::IOStatus Sync(const rocksdb::IOOptions& options,
                         rocksdb::IODebugContext* debug) override {
    // After a failure the log lacks records, or the kernel may have dropped them.
    if (failed_) return rocksdb::IOStatus::IOError("an earlier sync of the log failed");
    std::string records;
    {
      const std::lock_guard lock(appending_);
      records.swap(appended_);
    }
    rocksdb::IOStatus status = toRocks(extend(records));
    if (status.ok() && end() > paddedEnd_ && records.size() <= kLargestPaddedAppend) pad();
    if (status.ok()) status = IndexFile::Sync(options, debug);
    failed_ = !status.ok();
    return status;
  }
  bool IsSyncThreadSafe() const override { return true; }

 private:
  // A failure costs only speed.
  void pad() {
    const ssize_t count = writeAt(end(), std::string(kLogPaddingBytes, kLogPadding));
    paddedEnd_ = end() + std::max<ssize_t>(count, 0);
  }

  std::mutex appending_;
  std::string appended_;
  uint64_t paddedEnd_ = 0;
  bool failed_ = false;
};

class IndexFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  explicit IndexFileSystem(DiskReserve& reserve)
      : FileSystemWrapper(rocksdb::FileSystem::Default()), reserve_(reserve) {}

  const char* Name() const override { return "IndexFileSystem"; }

  rocksdb::IOStatus NewWritableFile(const std::string& path,
                                    const rocksdb::FileOptions& /*options*/,
                                    std::unique_ptr<rocksdb::FSWritableFile>* file,
                                    rocksdb::IODebugContext* /*debug*/) override {
    if (path.ends_with(".log")) {
      *file = std::make_unique<WriteAheadLog>(path, reserve_);
      return rocksdb::IOStatus::OK();
    }
    auto created = std::make_unique<IndexFile>(path, reserve_);
    const Status status = created->extend({});
    if (status) *file = std::move(created);
    return toRocks(status);
  }

  rocksdb::IOStatus RenameFile(const std::string& from, const std::string& to,
                               const rocksdb::IOOptions& /*options*/,
                               rocksdb::IODebugContext* /*debug*/) override {
    return toRocks(reserve_.retryWhileFull(DiskReserve::Urgency::kCommit, [&]() -> Status {
      if (rename(from.c_str(), to.c_str()) != 0) return systemError("cannot rename " + from);
      return Done{};
    }));
  }

 private:
  DiskReserve& reserve_;
};

}  // namespace

std::unique_ptr<rocksdb::Env> makeIndexEnv(DiskReserve& reserve) {
  return rocksdb::NewCompositeEnv(std::make_shared<IndexFileSystem>(reserve));
}

}  // namespace abacus
