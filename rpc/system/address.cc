#include "rpc/system/address.h"

#include <netdb.h>
#include <netinet/in.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstddef>
#include <cstring>

#include "rpc/task/text.h"

namespace abacus {

Result<Address> Address::parse(std::string_view text) {
  const Error malformed{EINVAL, concat("'", text, "' is not an address of the form HOST:PORT")};
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return malformed;
  std::string_view host = text.substr(0, colon);
  const bool bracketed =
      host.starts_with('[') && host.ends_with(']') && host.find(':') != std::string_view::npos;
  if (bracketed) host = host.substr(1, host.size() - 2);
  const auto allowed = [bracketed](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '.' || letter == '-' || letter == '_' ||
           (bracketed && (letter == ':' || letter == '%'));
  };
  if (host.empty() || !std::all_of(host.begin(), host.end(), allowed)) return malformed;

  Address address{std::string(host)};
  const char* end = text.data() + text.size();
  const auto [stop, failure] = std::from_chars(text.data() + colon + 1, end, address.port);
  if (failure != std::errc{} || stop != end) return malformed;
  return address;
}

std::string Address::text() const {
  return host.find(':') == std::string::npos ? concat(host, ":", port)
                                             : concat("[", host, "]:", port);
}

Address SocketAddress::numeric() const {
  std::array<char, NI_MAXHOST> host{};
  getnameinfo(reinterpret_cast<const sockaddr*>(&storage), size, host.data(), host.size(), nullptr,
              0, NI_NUMERICHOST);
  static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));
  return {host.data(), ntohs(reinterpret_cast<const sockaddr_in&>(storage).sin_port)};
}

Result<std::vector<SocketAddress>> resolveAddress(const Address& address, Lookup lookup) {
  addrinfo hints{};
  hints.ai_socktype = SOCK_STREAM;
  hints.ai_flags = AI_NUMERICSERV | (lookup == Lookup::kNumericOnly ? AI_NUMERICHOST : 0);
  addrinfo* found = nullptr;
  const int code = getaddrinfo(address.host.c_str(), concat(address.port).c_str(), &hints, &found);
  if (code != 0) {
    return Error{EHOSTUNREACH, concat("cannot resolve ", address.host, ": ", gai_strerror(code))};
  }
  std::vector<SocketAddress> addresses;
  for (const addrinfo* each = found; each != nullptr; each = each->ai_next) {
    SocketAddress& next = addresses.emplace_back();
    std::memcpy(&next.storage, each->ai_addr, each->ai_addrlen);
    next.size = each->ai_addrlen;
  }
  freeaddrinfo(found);
  return addresses;
}

}  // namespace abacus
