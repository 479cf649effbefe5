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
  // The rest serves only options that release 0.1.0 refuses, so it does no harm that a node of that
  // release drops it.
  uint64_t offset = 0;
  // The offset after the last line that was printed, or 0.
  uint64_t printedTo = 0;
  // How many lines of context are still to follow the last selected line.
  uint64_t afterLeft = 0;
  // Under -I: a NUL byte has been found.
  bool binary = false;
};

// SHA-256's state between two of its 64-byte blocks, where it holds no input.
struct DigestState {
  std::vector<uint32_t> words;
  uint32_t bitsLow = 0;
  uint32_t bitsHigh = 0;
};

}  // namespace abacus::filter
