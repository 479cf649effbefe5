#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "rpc/task/result.h"

namespace abacus {

// Joins strings, numbers and ids into one string.
template <typename... Parts>
std::string concat(const Parts&... parts) {
  std::string text;
  const auto append = [&text]<typename Part>(const Part& part) {
    if constexpr (std::is_enum_v<Part>) {
      text += std::to_string(static_cast<std::underlying_type_t<Part>>(part));
    } else if constexpr (std::is_arithmetic_v<Part> && !std::is_same_v<Part, char>) {
      text += std::to_string(part);
    } else {
      text += part;
    }
  };
  (append(parts), ...);
  return text;
}

// The length of the well-formed UTF-8 character that starts `text`, or 0 if there is none.
size_t utf8Length(std::string_view text);
bool isUtf8(std::string_view bytes);

// `bytes` made safe for one line of a terminal or log: control characters, direction overrides and
// malformed UTF-8 become \xNN.
std::string printable(std::string_view bytes);

// Two digits a byte, in lower case.
std::string hexadecimal(std::string_view bytes);
// Seconds since 1970, as 2030-01-31T12:00:00Z.
std::string formatDate(int64_t seconds);
std::string formatPercent(double share);

// Leaves out empty parts.
std::vector<std::string> split(std::string_view text, char separator);
std::string join(const std::vector<std::string>& parts, std::string_view separator);
// Decimal digits and nothing else.
Result<uint64_t> parseNumber(std::string_view text);

}  // namespace abacus
