#pragma once

#include <optional>
#include <string>
#include <vector>

#include "objects/filter/protocol.h"
#include "volume/map.h"

// What a filter takes along when it moves to another node.
namespace abacus::filter {

// A point from which the stream can be made again.
struct Mark {
  // The first byte that the transform has not consumed, and how much it has yielded by then.
  uint64_t input = 0;
  uint64_t output = 0;
  std::string transform;
  uint64_t records = 0;
  bool finished = false;
};

struct FilterState {
  // The file to read, or nothing if the object below is a filter too.
  std::optional<InodeId> inode;
  Spec spec;
  Mark mark;
};

struct GrepState {
  uint64_t lines = 0;
  uint64_t selected = 0;
};

// SHA-256's state between two of its 64-byte blocks, where it holds no input.
struct DigestState {
  std::vector<uint32_t> words;
  uint32_t bitsLow = 0;
  uint32_t bitsHigh = 0;
};

}  // namespace abacus::filter
