#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <string_view>
#include <thread>

#include "rpc/task/result.h"
#include "tools/output/progress_bar.h"

namespace abacus::tools {

// All that a command prints while it works on many files at once. If the work takes a while, a
// progress bar is shown, and erased before any other output. Any thread may call it.
class Activity {
 public:
  Activity();
  ~Activity();

  void addFile(uint64_t bytes);
  void addBytesDone(uint64_t bytes) { bytesDone_ += bytes; }
  void addFileDone() { ++filesDone_; }

  // Ends the process with `failureStatus` if standard output takes no more.
  void print(std::string_view text, int failureStatus);
  void complain(std::string_view message);
  // Ends the process without waiting for the work that is under way.
  [[noreturn]] void exit(int status);

 private:
  void showProgress();

  std::atomic<uint64_t> files_ = 0;
  std::atomic<uint64_t> bytes_ = 0;
  std::atomic<uint64_t> filesDone_ = 0;
  std::atomic<uint64_t> bytesDone_ = 0;

  const bool outputIsTerminal_;
  std::mutex mutex_;
  std::condition_variable ending_;
  bool ended_ = false;
  bool midLine_ = false;
  ProgressBar bar_;
  std::thread thread_;
};

}  // namespace abacus::tools
