#include "tools/output/activity.h"

#include <unistd.h>

#include "rpc/task/clock.h"
#include "tools/cli/command.h"

namespace abacus::tools {
namespace {

constexpr Duration kQuietStart = 500ms;
constexpr Duration kRedrawPause = 200ms;

}  // namespace

Activity::Activity() : outputIsTerminal_(isatty(STDOUT_FILENO) != 0) {
  if (isatty(STDERR_FILENO) != 0) thread_ = std::thread([this] { showProgress(); });
}

Activity::~Activity() {
  {
    const std::lock_guard lock(mutex_);
    ended_ = true;
  }
  ending_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void Activity::addFile(uint64_t bytes) {
  ++files_;
  bytes_ += bytes;
}

void Activity::print(std::string_view text, int failureStatus) {
  if (text.empty()) return;
  const std::lock_guard lock(mutex_);
  // The bar is erased even if the output is a pipe: its reader may write to the terminal too, or
  // end this process with SIGPIPE.
  bar_.erase();
  midLine_ = outputIsTerminal_ && !text.ends_with('\n');
  const Status printed = tools::print(text);
  if (printed) return;
  tools::complain(printed.error().describe());
  _exit(failureStatus);
}

void Activity::complain(std::string_view message) {
  const std::lock_guard lock(mutex_);
  bar_.erase();
  tools::complain(message);
}

void Activity::exit(int status) {
  const std::lock_guard lock(mutex_);
  bar_.erase();
  _exit(status);
}

void Activity::showProgress() {
  std::unique_lock lock(mutex_);
  for (Duration pause = kQuietStart; !ending_.wait_for(lock, pause, [this] { return ended_; });
       pause = kRedrawPause) {
    if (!midLine_) bar_.show({filesDone_, files_, bytesDone_, bytes_});
  }
}

}  // namespace abacus::tools
