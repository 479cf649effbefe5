#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "rpc/bytes.h"

namespace abacus::sim {

// The model of one file that many write at once. The file is a row of cells, and each write fills
// whole cells with bytes that name it. A read may give, for each cell, any write that had begun and
// had not been replaced by one that was acknowledged, or seen, before the read began.
class History {
 public:
  // Shares no boundary with a store's blocks short of 20 KiB.
  static constexpr uint64_t kCellBytes = 1280;
  using WriteId = uint32_t;

  explicit History(uint64_t cells);

  // The next step of a clock that orders the calls' beginnings and ends.
  uint64_t tick() { return ++now_; }

  WriteId beginWrite(const std::vector<uint64_t>& cells, bool zeros);
  // It took effect, and will not do so again.
  void acknowledge(WriteId write);
  // It may or may not have taken effect, but will come before all that begin from now on.
  void abandon(WriteId write);
  // Bytes for a write that must never take effect.
  WriteId forbiddenWrite() { return beginWrite({}, false); }
  static Bytes bytesOf(WriteId write, uint64_t firstCell, uint64_t cells);

  // Throws std::runtime_error if a read that began at `began` and has just ended cannot give that.
  void check(uint64_t began, uint64_t firstCell, const Chain& data);

 private:
  static constexpr uint64_t kOpen = UINT64_MAX;

  struct Write {
    uint64_t began = 0;
    uint64_t ended = kOpen;
    bool acknowledged = false;
    bool zeros = false;
  };

  struct Entry {
    WriteId write = 0;
    uint64_t seenAt = kOpen;
  };

  bool replaced(const std::vector<Entry>& cell, const Write& write, uint64_t before) const;
  void checkCell(uint64_t began, uint64_t cell, std::string_view data);

  uint64_t now_ = 0;
  std::vector<Write> writes_;
  std::vector<std::vector<Entry>> cells_;
};

}  // namespace abacus::sim
