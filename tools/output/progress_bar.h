#pragma once

#include <cstdint>
#include <string>

namespace abacus::tools {

struct Progress {
  uint64_t filesDone = 0;
  uint64_t files = 0;
  uint64_t bytesDone = 0;
  uint64_t bytes = 0;

  // 0 to 100. Each file counts for something, however small.
  uint64_t percent() const;
  // Such as "3 of 8 files, 1.0 MiB of 4.0 MiB".
  std::string describe() const;
};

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
