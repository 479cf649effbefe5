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
};

// Translates grep's patterns, one per line, as the C locale reads them. EINVAL for a malformed one,
// or one that needs what RE2 lacks: back-references, or looking ahead for \< and behind for \>.
Result<Pattern> translatePattern(std::string_view patterns, Syntax syntax, bool ignoreCase);

}  // namespace abacus::filter
