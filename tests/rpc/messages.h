#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/bytes.h"
#include "rpc/task/result.h"

// What the tests of the codec and of connections send.
namespace abacus::messages {

enum class Colour : uint8_t { kRed, kBlue };
constexpr Colour lastOf(Colour) { return Colour::kBlue; }

struct Part {
  std::string name;
  Chain data;
};

struct Earlier {
  uint32_t number = 0;
  std::string text;
};

struct Later {
  uint32_t number = 0;
  std::string text;
  bool flag = false;
  Colour colour = Colour::kRed;
  std::vector<uint64_t> numbers;
  std::vector<std::string> names;
  std::optional<Part> maybe;
  std::optional<int64_t> perhaps;
  std::vector<Part> parts;
};

struct EchoReply {
  Chain data;
  std::string caller;
};

struct Echo {
  static constexpr std::string_view kName = "test.echo";
  using Reply = EchoReply;
  Chain data;
  uint32_t delayMs = 0;
};

struct AdminsOnly {
  static constexpr std::string_view kName = "test.admins-only";
  using Reply = Done;
};

struct Fetch {
  static constexpr std::string_view kName = "test.fetch";
  using Reply = Chain;
};

struct Unoffered {
  static constexpr std::string_view kName = "test.unoffered";
  using Reply = Done;
};

}  // namespace abacus::messages
