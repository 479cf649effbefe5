#include "tools/output/json.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>

#include "rpc/task/text.h"

// Scripts may match the exact text, so where JSON allows several spellings or layouts, this file
// picks the released one and not Jansson's.
namespace abacus::tools {
namespace {

std::string unquoted(const std::string& json) { return json.substr(1, json.size() - 2); }

// One character as \uxxxx, in lower case.
std::string longEscape(std::string_view character) {
  std::string escape = unquoted(Json(character).compact(Json::Alphabet::kAscii));
  // Jansson shortens five control characters, as in \n, and leaves DEL as it is.
  if (!escape.starts_with("\\u")) return "\\u00" + hexadecimal(character);
  for (char& digit : escape) digit = static_cast<char>(std::tolower(digit));
  return escape;
}

std::string safeString(std::string_view bytes) {
  if (printable(bytes) == bytes) return Json(bytes).compact();
  std::string text;
  while (!bytes.empty()) {
    const size_t length = utf8Length(bytes);
    const std::string_view character = length == 0 ? "\uFFFD" : bytes.substr(0, length);
    const bool safe = length != 0 && printable(character) == character;
    text += safe ? unquoted(Json(character).compact()) : longEscape(character);
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return concat('"', text, '"');
}

// Reals are measurements, so they get the fewest digits that identify a float.
std::string shortReal(double value) {
  std::array<char, 32> digits{};
  const auto written = std::to_chars(digits.begin(), digits.end(), static_cast<float>(value));
  return {digits.begin(), written.ptr};
}

std::string onOneLine(const Json& value);

std::vector<std::string> eachOnOneLine(const Json& listOrObject) {
  std::vector<std::string> parts;
  for (const Json& item : listOrObject.items()) parts.push_back(onOneLine(item));
  for (const auto& [name, value] : listOrObject.members())
    parts.push_back(concat(safeString(name), ": ", onOneLine(value)));
  return parts;
}

std::string onOneLine(const Json& value) {
  switch (value.kind()) {
    case Json::Kind::kObject:
      return concat('{', join(eachOnOneLine(value), ", "), '}');
    case Json::Kind::kList:
      return concat('[', join(eachOnOneLine(value), ", "), ']');
    case Json::Kind::kString:
      return safeString(value.text());
    case Json::Kind::kReal:
      return shortReal(value.asReal());
    default:
      return value.compact();
  }
}

}  // namespace

std::string formatJson(const std::vector<Json::Member>& members) {
  std::vector<std::string> lines;
  lines.reserve(members.size());
  for (const auto& [name, value] : members) {
    const std::string text =
        value.items().empty() ? onOneLine(value)
                              : concat("[\n    ", join(eachOnOneLine(value), ",\n    "), "\n  ]");
    lines.push_back(concat(safeString(name), ": ", text));
  }
  return concat("{\n  ", join(lines, ",\n  "), "\n}\n");
}

Json objectWithPath(const std::vector<Json::Member>& members) {
  std::vector<Json::Member> all;
  for (const auto& [name, value] : members) {
    all.emplace_back(name, value);
    if (name == "path" && !isUtf8(value.text()))
      all.emplace_back("path_hex", hexadecimal(value.text()));
  }
  return Json::object(all);
}

Json::Member nodeMember(const std::string& host) { return {"node", host.empty() ? Json() : host}; }

}  // namespace abacus::tools
