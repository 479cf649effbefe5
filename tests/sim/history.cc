#include "tests/sim/history.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <stdexcept>

#include "rpc/task/environment.h"
#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

// Write 0 is the zeros that every cell starts with.
void fillCell(char* target, History::WriteId write, uint64_t cell) {
  uint64_t word = write;
  const uint64_t step = write == 0 ? 0 : SeededRandom(cell << 32 | write).next();
  for (uint64_t at = 0; at < History::kCellBytes; at += sizeof word, word += step) {
    std::memcpy(target + at, &word, sizeof word);
  }
}

}  // namespace

History::History(uint64_t cells, bool cached)
    : cached_(cached), writes_{{0, 0, 0, true}}, cells_(cells, {Entry{}}) {}

History::WriteId History::beginWrite(const std::vector<uint64_t>& cells, bool zeros) {
  const auto write = static_cast<WriteId>(writes_.size());
  writes_.push_back({.began = tick(), .zeros = zeros});
  for (const uint64_t cell : cells) cells_.at(cell).push_back({write});
  return write;
}

void History::acknowledge(WriteId write) {
  writes_[write].acknowledged = tick();
  writes_[write].ended = std::min(writes_[write].ended, now_);
}

void History::buffer(WriteId write, std::function<bool()> stands) {
  writes_[write].ended = tick();
  writes_[write].stands = std::move(stands);
}

void History::abandon(WriteId write) { writes_[write].ended = tick(); }

Bytes History::bytesOf(WriteId write, uint64_t firstCell, uint64_t cells) {
  Bytes data = Bytes::allocate(cells * kCellBytes);
  for (uint64_t i = 0; i < cells; ++i)
    fillCell(data.writable() + i * kCellBytes, write, firstCell + i);
  return data;
}

bool History::replaced(const std::vector<Entry>& cell, const Write& write, uint64_t before) const {
  return std::any_of(cell.rbegin(), cell.rend(), [&](const Entry& entry) {
    const Write& later = writes_[entry.write];
    // Zeroing skips a stripe that looks empty, so it does not settle a write that is in doubt.
    if (later.began <= write.ended || (later.zeros && write.acknowledged == kOpen)) return false;
    return entry.seenAt < before || later.acknowledged < before ||
           (later.stands && later.ended < before && later.stands());
  });
}

void History::checkCell(uint64_t began, uint64_t cell, std::string_view data) {
  WriteId found = 0;
  std::memcpy(&found, data.data(), sizeof found);
  std::array<char, kCellBytes> expected;
  fillCell(expected.data(), found, cell);
  if (data != std::string_view(expected.data(), expected.size())) {
    throw std::runtime_error(concat("cell ", cell, " holds bytes that nobody wrote"));
  }
  std::vector<Entry>& entries = cells_.at(cell);
  bool wasWritten = false;
  for (auto entry = entries.rbegin(); entry != entries.rend(); ++entry) {
    const Write& write = writes_[entry->write];
    if (write.zeros ? found != 0 : found != entry->write) continue;
    wasWritten = true;
    if (replaced(entries, write, began)) continue;
    if (!write.zeros && !cached_) entry->seenAt = std::min(entry->seenAt, tick());
    return;
  }
  throw std::runtime_error(concat("cell ", cell, " holds write ", found, ", which ",
                                  wasWritten ? "was replaced" : "had to be refused"));
}

void History::check(uint64_t began, uint64_t firstCell, const Chain& data) {
  if (data.size() % kCellBytes != 0) throw std::runtime_error("a read ends inside a cell");
  const Bytes whole = data.flatten();
  for (uint64_t i = 0; i < whole.size() / kCellBytes; ++i) {
    checkCell(began, firstCell + i, whole.view().substr(i * kCellBytes, kCellBytes));
  }
}

}  // namespace abacus::sim
