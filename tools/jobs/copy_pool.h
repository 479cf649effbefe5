#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include "rpc/system/os.h"
#include "tools/output/activity.h"

namespace abacus::tools {

// Copies the content of open files, several at once. Within a mount the bytes go through a copy
// object, and anywhere else through this process. Holes stay holes.
class CopyPool {
 public:
  struct Job {
    Descriptor source;
    // If it is a regular file, it must have been emptied.
    Descriptor target;
    // Names the two files, at the start of an error message.
    std::string what;
  };

  explicit CopyPool(Activity& activity) : activity_(activity) {}
  ~CopyPool() { finish(); }

  // Waits while too many are queued.
  void add(Job job);
  // Waits for every job. Returns whether all copies so far have succeeded.
  bool finish();

 private:
  void work();

  Activity& activity_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Job> queue_;
  bool ending_ = false;
  bool failed_ = false;
  std::vector<std::thread> workers_;
};

}  // namespace abacus::tools
