#include "tools/jobs/filter_job.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>

namespace abacus::tools {
namespace {

// How much output a file may hold back while those before it finish.
constexpr size_t kMostHeldBytes = 4 * kMiB;

}  // namespace

Result<Descriptor> openOperand(const std::string& path) {
  Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
  if (!file) return Error{errno};
  return file;
}

FilterJob::FilterJob(std::string fileName, Result<Descriptor> file, Runner runner,
                     Activity& activity)
    : name(std::move(fileName)), file_(std::move(file)) {
  struct stat status {};
  if (file_ && fstat(file_->get(), &status) != 0) file_ = Error{errno};
  if (S_ISDIR(status.st_mode)) file_ = Error{EISDIR};
  if (!file_) return;
  activity.addFile(status.st_size);
  thread_ =
      std::thread(&FilterJob::run, this, std::move(runner), status.st_size, std::ref(activity));
}

void FilterJob::run(const Runner& runner, uint64_t size, Activity& activity) {
  uint64_t done = 0;
  const auto take = [&](std::string_view output, uint64_t position) {
    const uint64_t reached = std::clamp(position, done, size);
    activity.addBytesDone(reached - std::exchange(done, reached));
    held_ += output;
    if (held_.size() > kMostHeldBytes) released_.wait(false);
    if (!released_) return;
    sink_(held_);
    held_.clear();
  };
  selected_ = runner(file_->get(), take);
  activity.addBytesDone(size - done);
  activity.addFileDone();
}

Result<uint64_t> FilterJob::finish(Sink sink) {
  if (!file_) return file_.error();
  sink_ = std::move(sink);
  released_ = true;
  released_.notify_one();
  thread_.join();
  sink_(held_);
  return selected_;
}

}  // namespace abacus::tools
