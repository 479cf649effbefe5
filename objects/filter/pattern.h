#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "rpc/task/result.h"

namespace abacus::filter {

enum class Syntax { kFixed, kBasic, kExtended };

struct Pattern {
  // In RE2's syntax, for Latin-1 text with ^ and $ at each line.
  std::string regex;
  // Set if the pattern matches just this string.
  std::optional<std::string> literal;
  bool hasAlternatives = false;
  // Some position matches just one byte above 0x7F, or just the two cases of one letter.
  bool hasHighByteOrCasePair = false;

  // RE2 20220601 merges what alternatives have in common, and in doing so reads a high byte as
  // UTF-8 and loses one case of a pair: "xa|x[aA]" misses "xA". It leaves a capturing group alone,
  // so `regex` has one around each alternative, which must capture if this is true.
  bool unsafeToMerge() const { return hasAlternatives && hasHighByteOrCasePair; }
};

// Translates grep's patterns, one per line, as the C locale reads them. EINVAL for a malformed one,
// or one that needs what RE2 lacks: back-references, or looking ahead for \< and behind for \>.
Result<Pattern> translatePattern(std::string_view patterns, Syntax syntax, bool ignoreCase);

}  // namespace abacus::filter
