#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "rpc/task/bytes.h"

namespace abacus::sim {

// The model of one file that many write at once. The file is a row of cells, and each write fills
// whole cells with bytes that name it. A read may give, for each cell, any write that had begun and
// had not been replaced by one that was acknowledged, or seen, before the read began.
class History {
 public:
  static constexpr uint64_t kCellBytes = 1024;
  using WriteId = uint32_t;

  // With `cached`, a write may be seen and then lost.
  explicit History(uint64_t cells, bool cached = false);

  // The next step of a clock that orders the calls' beginnings and ends.
  uint64_t tick() { return ++now_; }

  WriteId beginWrite(const std::vector<uint64_t>& cells, bool zeros);
  // It took effect, and will not do so again.
  void acknowledge(WriteId write);
  // It may or may not have taken effect, but will come before all that begin from now on.
  void abandon(WriteId write);
  // It took effect in a cache. It may be lost until it is acknowledged, but not while `stands`.
  void buffer(WriteId write, std::function<bool()> stands);
  // Names bytes that must never appear in this file.
  WriteId unusedId() { return beginWrite({}, false); }
  static Bytes bytesOf(WriteId write, uint64_t firstCell, uint64_t cells);

  // Throws std::runtime_error if a read that began at `began` and has just ended cannot give that.
  void check(uint64_t began, uint64_t firstCell, const Chain& data);

 private:
  static constexpr uint64_t kOpen = UINT64_MAX;

  struct Write {
    uint64_t began = 0;
    uint64_t ended = kOpen;
    uint64_t acknowledged = kOpen;
    bool zeros = false;
    std::function<bool()> stands;
  };

  struct Entry {
    WriteId write = 0;
    uint64_t seenAt = kOpen;
  };

  bool replaced(const std::vector<Entry>& cell, const Write& write, uint64_t before) const;
  void checkCell(uint64_t began, uint64_t cell, std::string_view data);

  bool cached_;
  uint64_t now_ = 0;
  std::vector<Write> writes_;
  std::vector<std::vector<Entry>> cells_;
};

}  // namespace abacus::sim
