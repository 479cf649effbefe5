#include "tools/output/progress_bar.h"

#include <unistd.h>

#include <algorithm>

#include "rpc/system/os.h"
#include "rpc/task/bytes.h"
#include "rpc/task/text.h"
#include "tools/cli/command.h"

namespace abacus::tools {
namespace {

constexpr uint64_t kBarWidth = 20;
constexpr uint64_t kBytesPerFile = 64 * kKiB;
constexpr std::string_view kEraseLine = "\r\x1B[K";

}  // namespace

uint64_t Progress::percent() const {
  const uint64_t whole = bytes + files * kBytesPerFile;
  return std::min<uint64_t>((bytesDone + filesDone * kBytesPerFile) / (whole / 100 + 1), 100);
}

std::string Progress::describe() const {
  return concat(std::min(filesDone, files), " of ", files, " files, ",
                formatSize(std::min(bytesDone, bytes)), " of ", formatSize(bytes));
}

void ProgressBar::show(const Progress& progress) {
  if (isatty(STDERR_FILENO) == 0) return;
  std::string bar(progress.percent() * kBarWidth / 100, '#');
  bar.resize(kBarWidth, '.');
  const std::string line =
      concat(kEraseLine, '[', bar, "] ", progress.percent(), "% ", progress.describe());
  shown_ = writeAll(STDERR_FILENO, line, "standard error").ok();
}

void ProgressBar::erase() {
  if (std::exchange(shown_, false)) (void)writeAll(STDERR_FILENO, kEraseLine, "standard error");
}

}  // namespace abacus::tools
