#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <type_traits>

namespace abacus {

// An Index key: a letter for the kind of record, then its parts. Numbers and ids take eight bytes,
// most significant first, so keys sort as their parts do. Only the last part may be a string.
template <typename... Parts>
std::string makeKey(char kind, const Parts&... parts) {
  std::string key(1, kind);
  [[maybe_unused]] const auto append = [&key]<typename Part>(const Part& part) {
    if constexpr (std::is_integral_v<Part> || std::is_enum_v<Part>) {
      for (int shift = 56; shift >= 0; shift -= 8) {
        key += static_cast<char>(static_cast<uint64_t>(part) >> shift);
      }
    } else {
      key += part;
    }
  };
  (append(parts), ...);
  return key;
}

// The key's number at `position`, counted from 0.
template <typename Number = uint64_t>
Number keyNumber(std::string_view key, size_t position) {
  uint64_t number = 0;
  for (size_t at = 1 + 8 * position; at < 9 + 8 * position && at < key.size(); ++at) {
    number = number << 8 | static_cast<uint8_t>(key[at]);
  }
  return static_cast<Number>(number);
}

}  // namespace abacus
