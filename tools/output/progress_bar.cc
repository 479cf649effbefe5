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

std::string formatTimeLeft(uint64_t seconds) {
  if (seconds < 120) return concat(seconds, " s");
  const uint64_t minutes = (seconds + 30) / 60;
  return minutes < 120 ? concat(minutes, " min") : concat((minutes + 30) / 60, " h");
}

}  // namespace

uint64_t Progress::percent() const {
  const uint64_t whole = bytes + (files + groups) * kBytesPerFile;
  const uint64_t done = bytesDone + (filesDone + groupsDone) * kBytesPerFile;
  return std::min<uint64_t>(done / (whole / 100 + 1), 100);
}

std::string Progress::describe() const {
  std::string text;
  if (groups != 0) text += concat(std::min(groupsDone, groups), " of ", groups, " groups, ");
  if (files != 0 || groups == 0)
    text += concat(std::min(filesDone, files), " of ", files, " files, ");
  text += concat(formatSize(std::min(bytesDone, bytes)), " of ", formatSize(bytes));
  if (secondsLeft != 0) text += concat(", about ", formatTimeLeft(secondsLeft), " left");
  return text;
}

Progress progressOf(const MoveProgress& moves) {
  return {moves.filesDone,  moves.files,  moves.bytesDone,  moves.bytes,
          moves.groupsDone, moves.groups, moves.secondsLeft};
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
