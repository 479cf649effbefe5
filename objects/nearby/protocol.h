#pragma once

#include <string>
#include <string_view>

#include "objects/nearby/piece.h"

// What clients that share their caches ask of each other. Only trusted clients may ask, and nothing
// that one answers is believed before it has been checked against the stores' checksums.
namespace abacus::nearby {

// Makes the caller known, and times the round trip.
struct Hello {
  static constexpr std::string_view kName = "nearby.hello";
  using Reply = Done;
  std::string address;
};

enum class Stock : uint8_t {
  kNone,
  // It wants the piece too, and is looking for it among the others.
  kLooking,
  // It is reading the piece from the servers.
  kFetching,
  // It has the piece in memory, or perhaps on disk.
  kHeld,
};
constexpr Stock lastOf(Stock) { return Stock::kHeld; }

struct StockReply {
  Stock stock{};
  // With kLooking.
  uint64_t rank = 0;
  // How many pieces it is getting ready for others.
  uint32_t serving = 0;
};

// Of clients that look for a piece at once, the one with the highest rank fetches it.
struct Ask {
  static constexpr std::string_view kName = "nearby.ask";
  using Reply = StockReply;
  PieceId piece;
  uint64_t rank = 0;
  std::string address;
};

struct Given {
  Chain data;
  // It had yet to arrive when it was asked for, so the time that it took says nothing.
  bool awaited = false;
};

// ENOENT if it has no such piece, and EAGAIN if that is still on its way.
struct Get {
  static constexpr std::string_view kName = "nearby.get";
  using Reply = Given;
  PieceId piece;
};

}  // namespace abacus::nearby
