#include "rpc/system/background_log.h"

#include <unistd.h>

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

#include "rpc/system/os.h"
#include "rpc/task/clock.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

constexpr Duration kMostLogWait = 500ms;
constexpr size_t kMostUnwrittenLines = 1024;

class BackgroundLog {
 public:
  // Never destroyed, because its thread may be stuck in a write when the process exits.
  static BackgroundLog& instance() {
    static auto* const kLog = new BackgroundLog;
    return *kLog;
  }

  void add(std::string_view text) {
    std::unique_lock lock(mutex_);
    if (lines_.size() >= kMostUnwrittenLines) {
      ++lines_.back().droppedAfter;
      return;
    }
    lines_.push_back({std::string(text), std::chrono::steady_clock::now()});
    changed_.notify_all();
    const Instant deadline = lines_.front().addedAt + kMostLogWait;
    changed_.wait_until(lock, deadline, [this] { return lines_.empty(); });
  }

 private:
  struct Line {
    std::string text;
    Instant addedAt;
    uint64_t droppedAfter = 0;
  };

  BackgroundLog() {
    std::thread([this] { keepWriting(); }).detach();
  }

  void keepWriting() {
    std::unique_lock lock(mutex_);
    for (;;) {
      changed_.wait(lock, [this] { return !lines_.empty(); });
      Line line = lines_.front();
      lock.unlock();
      if (line.droppedAfter != 0)
        line.text += concat(line.droppedAfter, " lines were dropped while the log was blocked\n");
      (void)writeAll(STDERR_FILENO, line.text, "the log");
      lock.lock();
      lines_.pop_front();
      changed_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  // The first is the one being written.
  std::deque<Line> lines_;
};

}  // namespace

void logInBackground() {
  redirectLog([](std::string_view line) { BackgroundLog::instance().add(line); });
}

}  // namespace abacus
