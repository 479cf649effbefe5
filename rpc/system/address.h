#pragma once

#include <sys/socket.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/result.h"

namespace abacus {

struct Address {
  // HOST:PORT, or [HOST]:PORT for IPv6. EINVAL for anything else.
  static Result<Address> parse(std::string_view text);
  std::string text() const;

  std::string host;
  uint16_t port = 0;
};

struct SocketAddress {
  sockaddr* raw() { return reinterpret_cast<sockaddr*>(&storage); }
  Address numeric() const;

  sockaddr_storage storage{};
  socklen_t size = sizeof storage;
};

enum class Lookup { kNumericOnly, kMayBlock };

// The host's addresses, in the resolver's order of preference. Never empty.
Result<std::vector<SocketAddress>> resolveAddress(const Address& address, Lookup lookup);

}  // namespace abacus
