#pragma once

#include <string>
#include <string_view>

namespace abacus {

inline std::string fromHex(std::string_view digits) {
  std::string bytes;
  for (size_t at = 0; at < digits.size(); at += 2)
    bytes += static_cast<char>(std::stoi(std::string(digits.substr(at, 2)), nullptr, 16));
  return bytes;
}

}  // namespace abacus
