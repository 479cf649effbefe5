#include "tools/jobs/copy_pool.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "rpc/task/text.h"
#include "tools/jobs/filter_job.h"

namespace abacus::tools {
namespace {

// Copies from one descriptor's position to the other's.
class ContentCopy {
 public:
  ContentCopy(const CopyPool::Job& job, Activity& activity)
      : source_(job.source.get()), target_(job.target.get()), activity_(activity) {}

  Status run() {
    struct stat from {};
    struct stat to {};
    if (fstat(source_, &from) != 0 || fstat(target_, &to) != 0) return Error{errno};
    const bool regular = S_ISREG(from.st_mode) && S_ISREG(to.st_mode);
    // A view, like a file in /proc, has content but no size.
    offloaded_ = regular && from.st_size != 0;
    TRY(regular && from.st_blocks * 512 < from.st_size ? copySparse() : copyRun(UINT64_MAX));
    // Closing is when a filesystem reports the writes that it could not make.
    if (close(dup(target_)) != 0) return Error{errno};
    return Done{};
  }

 private:
  Status copySparse() {
    off_t end = 0;
    for (off_t start = 0; (start = lseek(source_, end, SEEK_DATA)) >= 0;) {
      activity_.addBytesDone(start - end);
      end = lseek(source_, start, SEEK_HOLE);
      if (end < 0 || lseek(source_, start, SEEK_SET) < 0 || lseek(target_, start, SEEK_SET) < 0) {
        return Error{errno};
      }
      TRY(copyRun(end - start));
    }
    if (errno != ENXIO || ftruncate(target_, lseek(source_, 0, SEEK_END)) != 0) return Error{errno};
    return Done{};
  }

  // Stops early at the source's end.
  Status copyRun(uint64_t length) {
    while (length > 0) {
      const uint64_t copied = TRY(copySome(std::min(length, kGiB)));
      if (copied == 0) break;
      activity_.addBytesDone(copied);
      length -= copied;
    }
    return Done{};
  }

  Result<uint64_t> copySome(uint64_t most) {
    if (offloaded_) {
      const ssize_t copied = copy_file_range(source_, nullptr, target_, nullptr, most, 0);
      if (copied >= 0) return static_cast<uint64_t>(copied);
      if (errno != EXDEV && errno != EINVAL && errno != EOPNOTSUPP && errno != ENOSYS) {
        return Error{errno};
      }
      offloaded_ = false;
    }
    buffer_.resize(kMiB);
    const ssize_t count = read(source_, buffer_.data(), std::min(most, kMiB));
    if (count < 0) return Error{errno};
    const Status written = writeAll(target_, std::string_view(buffer_).substr(0, count), "");
    if (!written) return Error{written.code()};
    return static_cast<uint64_t>(count);
  }

  const int source_;
  const int target_;
  Activity& activity_;
  bool offloaded_ = false;
  std::string buffer_;
};

}  // namespace

void CopyPool::add(Job job) {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return queue_.size() < kFilesAtOnce; });
  queue_.push_back(std::move(job));
  if (workers_.size() < kFilesAtOnce) workers_.emplace_back([this] { work(); });
  changed_.notify_all();
}

bool CopyPool::finish() {
  {
    const std::lock_guard lock(mutex_);
    ending_ = true;
  }
  changed_.notify_all();
  for (std::thread& worker : workers_) worker.join();
  workers_.clear();
  ending_ = false;
  return !failed_;
}

void CopyPool::work() {
  for (;;) {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [this] { return ending_ || !queue_.empty(); });
    if (queue_.empty()) return;
    const Job job = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    changed_.notify_all();

    const Status copied = ContentCopy(job, activity_).run();
    activity_.addFileDone();
    if (copied) continue;
    activity_.complain(concat(job.what, ": ", copied.error().describe()));
    const std::lock_guard relock(mutex_);
    failed_ = true;
  }
}

}  // namespace abacus::tools
