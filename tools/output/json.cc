#include "tools/output/json.h"

#include <array>
#include <charconv>
#include <cmath>

namespace abacus::tools {

JsonObject& JsonObject::raw(std::string_view name, const std::string& json) {
  members_.push_back(concat(jsonString(name), ": ", json));
  return *this;
}

JsonObject& JsonObject::text(std::string_view name, std::string_view value) {
  return raw(name, jsonString(value));
}

JsonObject& JsonObject::boolean(std::string_view name, bool value) {
  return raw(name, value ? "true" : "false");
}

JsonObject& JsonObject::real(std::string_view name, double value) {
  if (!std::isfinite(value)) return raw(name, "null");
  std::array<char, 32> digits{};
  const auto written = std::to_chars(digits.begin(), digits.end(), static_cast<float>(value));
  return raw(name, {digits.begin(), written.ptr});
}

JsonObject& JsonObject::path(std::string_view bytes) {
  text("path", bytes);
  std::string_view rest = bytes;
  while (const size_t length = utf8Length(rest)) rest.remove_prefix(length);
  return rest.empty() ? *this : text("path_hex", hexadecimal(bytes));
}

JsonObject& JsonObject::node(const std::string& host) {
  return host.empty() ? raw("node", "null") : text("node", host);
}

std::string JsonObject::onOneLine() const { return concat('{', join(members_, ", "), '}'); }

std::string JsonObject::onLines() const {
  return concat("{\n  ", join(members_, ",\n  "), "\n}\n");
}

std::string jsonListOnOneLine(const std::vector<std::string>& items) {
  return concat('[', join(items, ", "), ']');
}

std::string jsonListOnLines(const std::vector<std::string>& items) {
  return items.empty() ? "[]" : concat("[\n    ", join(items, ",\n    "), "\n  ]");
}

}  // namespace abacus::tools
