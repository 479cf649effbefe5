#include "rpc/task/text.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cstdint>
#include <ctime>

#include <cmath>

namespace abacus {
namespace {

uint32_t codePoint(std::string_view character) {
  const auto first = static_cast<uint8_t>(character[0]);
  uint32_t point = character.size() == 1 ? first : first & (0x7FU >> character.size());
  for (const char next : character.substr(1)) {
    point = point << 6 | (static_cast<uint8_t>(next) & 0x3F);
  }
  return point;
}

bool steersTerminal(uint32_t point) {
  return point < 0x20 || (point >= 0x7F && point < 0xA0) || (point >= 0x2028 && point <= 0x202E) ||
         (point >= 0x2066 && point <= 0x2069);
}

}  // namespace

size_t utf8Length(std::string_view text) {
  if (text.empty()) return 0;
  const auto first = static_cast<uint8_t>(text[0]);
  if (first < 0x80) return 1;
  if (first < 0xC0 || first >= 0xF8) return 0;
  const size_t length = 2 + (first >= 0xE0 ? 1 : 0) + (first >= 0xF0 ? 1 : 0);
  if (text.size() < length) return 0;
  for (const char next : text.substr(1, length - 1)) {
    if ((static_cast<uint8_t>(next) & 0xC0) != 0x80) return 0;
  }
  constexpr std::array<uint32_t, 3> kLeast = {0x80, 0x800, 0x10000};
  const uint32_t point = codePoint(text.substr(0, length));
  const bool surrogate = point >= 0xD800 && point < 0xE000;
  return point < kLeast[length - 2] || point > 0x10FFFF || surrogate ? 0 : length;
}

bool isUtf8(std::string_view bytes) {
  while (const size_t length = utf8Length(bytes)) bytes.remove_prefix(length);
  return bytes.empty();
}

std::string printable(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const size_t length = utf8Length(bytes);
    const std::string_view character = bytes.substr(0, std::max<size_t>(length, 1));
    bytes.remove_prefix(character.size());
    if (length != 0 && !steersTerminal(codePoint(character))) {
      text += character;
      continue;
    }
    for (const char byte : character) text += "\\x" + hexadecimal({&byte, 1});
  }
  return text;
}

std::string hexadecimal(std::string_view bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string text;
  for (const char each : bytes) {
    const auto byte = static_cast<uint8_t>(each);
    text += {kDigits[byte >> 4], kDigits[byte & 15]};
  }
  return text;
}

std::vector<std::string> split(std::string_view text, char separator) {
  std::vector<std::string> parts;
  while (!text.empty()) {
    const size_t length = std::min(text.find(separator), text.size());
    if (length > 0) parts.emplace_back(text.substr(0, length));
    text.remove_prefix(std::min(length + 1, text.size()));
  }
  return parts;
}

std::string join(const std::vector<std::string>& parts, std::string_view separator) {
  std::string text;
  for (const std::string& part : parts) {
    if (&part != parts.data()) text += separator;
    text += part;
  }
  return text;
}

Result<uint64_t> parseNumber(std::string_view text) {
  uint64_t number = 0;
  const char* end = text.data() + text.size();
  const auto [stop, failure] = std::from_chars(text.data(), end, number);
  if (failure != std::errc{} || stop != end) {
    return Error{EINVAL, concat("'", text, "' is not a number")};
  }
  return number;
}

std::string formatDate(int64_t seconds) {
  const time_t when = seconds;
  tm parts{};
  std::array<char, 32> text{};
  if (gmtime_r(&when, &parts) == nullptr) return concat(seconds);
  return {text.data(), strftime(text.data(), text.size(), "%FT%TZ", &parts)};
}

std::string formatPercent(double share) { return concat(std::lround(100 * share), '%'); }

}  // namespace abacus
