#include "objects/filter/byte_set.h"

#include <array>
#include <optional>

#include "rpc/task/text.h"

namespace abacus::filter {
namespace {

Error badBracket(std::string_view why) { return Error{EINVAL, concat("bad pattern: ", why)}; }

void addRange(ByteSet& set, uint8_t first, uint8_t last) {
  for (size_t byte = first; byte <= last; ++byte) set.set(byte);
}

std::string escapedByte(size_t byte) {
  const auto character = static_cast<char>(byte);
  return "\\x" + hexadecimal({&character, 1});
}

struct BracketItem {
  ByteSet bytes;
  // Set if it may be the end of a range.
  std::optional<uint8_t> single;
};

Result<BracketItem> takeBracketItem(std::string_view& rest) {
  if (rest.empty()) return badBracket("unmatched [");
  const char kind = rest.size() > 1 && rest[0] == '[' ? rest[1] : '\0';
  std::string_view name = rest.substr(0, 1);
  if (kind == ':' || kind == '.' || kind == '=') {
    const size_t end = rest.find(concat(kind, ']'), 2);
    if (end == std::string_view::npos) return badBracket(concat("unmatched [", kind));
    name = rest.substr(2, end - 2);
    rest.remove_prefix(end + 1);
  }
  rest.remove_prefix(1);
  if (kind == ':') {
    if (namedBytes(name).none()) return badBracket(concat("no class is named '", name, "'"));
    return BracketItem{namedBytes(name)};
  }
  if (name.size() != 1) return badBracket("unknown collating element");
  const auto byte = static_cast<uint8_t>(name[0]);
  return BracketItem{ByteSet().set(byte), kind == '=' ? std::nullopt : std::optional(byte)};
}

}  // namespace

ByteSet namedBytes(std::string_view name) {
  using namespace std::string_view_literals;
  // The first and last byte of each range.
  constexpr std::array<std::pair<std::string_view, std::string_view>, 12> kClasses{{
      {"alnum", "09AZaz"},
      {"alpha", "AZaz"},
      {"blank", "\t\t  "},
      {"cntrl", "\0\x1F\x7F\x7F"sv},
      {"digit", "09"},
      {"graph", "!~"},
      {"lower", "az"},
      {"print", " ~"},
      {"punct", "!/:@[`{~"},
      {"space", "\t\r  "},
      {"upper", "AZ"},
      {"xdigit", "09AFaf"},
  }};
  ByteSet set;
  for (const auto& [known, ranges] : kClasses) {
    for (size_t at = 0; known == name && at < ranges.size(); at += 2) {
      addRange(set, ranges[at], ranges[at + 1]);
    }
  }
  return set;
}

const ByteSet& wordBytes() {
  static const ByteSet kWord = namedBytes("alnum").set('_');
  return kWord;
}

ByteSet withBothCases(ByteSet set) {
  for (size_t upper = 'A', lower = 'a'; upper <= 'Z'; ++upper, ++lower) {
    if (set[upper] || set[lower]) set.set(upper).set(lower);
  }
  return set;
}

Result<ByteSet> takeBracket(std::string_view& rest, bool ignoreCase) {
  const bool negated = rest.starts_with('^');
  if (negated) rest.remove_prefix(1);
  const std::string_view inside = rest.substr(0, rest.find(']'));
  if (inside.starts_with(':') && inside.ends_with(':') && inside.size() < rest.size() &&
      inside.find_first_not_of(':') != std::string_view::npos &&
      inside.find_first_of("-[") == std::string_view::npos) {
    return badBracket("a class is written [[:space:]], not [:space:]");
  }
  const auto atRange = [&rest] { return rest.starts_with('-') && !rest.starts_with("-]"); };
  ByteSet set;
  do {
    const BracketItem first = TRY(takeBracketItem(rest));
    set |= first.bytes;
    if (!atRange()) continue;
    rest.remove_prefix(1);
    const BracketItem last = TRY(takeBracketItem(rest));
    if (!first.single || !last.single || *last.single < *first.single || atRange()) {
      return badBracket("invalid range end");
    }
    addRange(set, *first.single, *last.single);
  } while (!rest.starts_with(']'));
  rest.remove_prefix(1);
  if (ignoreCase) set = withBothCases(set);
  return negated ? ~set : set;
}

std::string asRegex(const ByteSet& set) {
  if (set.none()) return "[^\\x00-\\xff]";
  std::string regex = "[";
  for (size_t byte = 0; byte < set.size(); ++byte) {
    if (!set[byte]) continue;
    regex += escapedByte(byte);
    const size_t first = byte;
    while (byte + 1 < set.size() && set[byte + 1]) ++byte;
    if (byte != first) regex += '-' + escapedByte(byte);
  }
  return regex + ']';
}

}  // namespace abacus::filter
