#pragma once

#include <cstdint>
#include <string>

#include "volume/map.h"

namespace abacus::tools {

struct Progress {
  uint64_t filesDone = 0;
  uint64_t files = 0;
  uint64_t bytesDone = 0;
  uint64_t bytes = 0;
  uint64_t groupsDone = 0;
  uint64_t groups = 0;
  // 0 if it is not known.
  uint64_t secondsLeft = 0;

  // 0 to 100. Each file or group counts for something, however small.
  uint64_t percent() const;
  // Such as "3 of 8 files, 1.0 MiB of 4.0 MiB, about 2 min left".
  std::string describe() const;
};

Progress progressOf(const MoveProgress& moves);

// One line on standard error, if that is a terminal. It is erased at the end.
class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar() { erase(); }

  void show(const Progress& progress);
  void erase();

 private:
  bool shown_ = false;
};

}  // namespace abacus::tools
