#pragma once

#include <atomic>
#include <functional>
#include <string>
#include <string_view>
#include <thread>

#include "fs/fuse/control/filter_control.h"
#include "rpc/system/os.h"
#include "tools/output/activity.h"

namespace abacus::tools {

// How many files a command works on at once.
constexpr size_t kFilesAtOnce = 8;

// Opens an operand for reading, without waiting if it is a pipe. An error is a bare errno, so the
// caller must name the file.
Result<Descriptor> openOperand(const std::string& path);

// One file's run through a filter, on a thread of its own. Its output is held back until finish(),
// so that the files come out in order.
class FilterJob {
 public:
  using Sink = std::function<void(std::string_view output)>;
  // Runs the filter over an open file, as control::runFilters() does.
  using Runner = std::function<Result<uint64_t>(int descriptor, const control::FilterSink& sink)>;

  FilterJob(std::string fileName, Result<Descriptor> file, Runner runner, Activity& activity);

  // Passes on all the output, perhaps from the job's thread. Gives the number of records selected.
  Result<uint64_t> finish(Sink sink);

  const std::string name;

 private:
  void run(const Runner& runner, uint64_t size, Activity& activity);

  Result<Descriptor> file_;
  Result<uint64_t> selected_ = uint64_t{0};
  std::string held_;
  Sink sink_;
  std::atomic<bool> released_ = false;
  std::thread thread_;
};

}  // namespace abacus::tools
