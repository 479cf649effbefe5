#pragma once

#include <cstdint>

namespace abacus::store {

// How full a store's disk is, whatever capacity the store was given.
enum class Fullness : uint8_t {
  kRoomy,
  // Writes of files' data give ENOSPC. A store can get here by itself.
  kFull,
  // Something else has taken most of the room that the store leaves for the indexes.
  kExhausted,
};

}  // namespace abacus::store
