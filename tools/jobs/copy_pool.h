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
    // Empty, unless it is not a regular file.
    Descriptor target;
    // What a complaint starts with.
    std::string what;
  };

  explicit CopyPool(Activity& activity) : activity_(activity) {}
  ~CopyPool() { finish(); }

  // Waits while too many are queued.
  void add(Job job);
  // Waits for all. Returns whether every copy so far has succeeded.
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
