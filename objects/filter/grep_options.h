#pragma once

#include <optional>
#include <string>
#include <vector>

#include "objects/filter/pattern.h"

namespace abacus::filter {

// The arguments of the filter grep. Each means what it does to GNU grep in the C locale.
struct GrepOptions {
  // Options come first, and the last argument is the pattern. EINVAL for anything else.
  static Result<GrepOptions> parse(const std::vector<std::string>& arguments);
  // The inverse of parse(). A node of release 0.1.0 either gives the right output for these
  // arguments, or refuses them with EINVAL.
  std::vector<std::string> arguments() const;
  // Whether such a node refuses them.
  bool needNewerNode() const;

  Result<Pattern> translate() const;
  bool hasContext() const { return before || after; }

  // One on each line.
  std::string patterns;
  Syntax syntax = Syntax::kBasic;
  bool ignoreCase = false;
  bool invert = false;
  bool wholeWords = false;
  bool wholeLines = false;
  // -I: a file with a NUL byte has no selected lines.
  bool skipBinary = false;

  bool count = false;
  // -l: print nothing, and stop at the first selected line.
  bool firstOnly = false;
  bool lineNumbers = false;
  bool byteOffsets = false;
  std::optional<uint64_t> mostLines;
  // Lines of context. Even 0 has an effect: "--" is printed between lines that are not adjacent.
  std::optional<uint64_t> before;
  std::optional<uint64_t> after;
};

}  // namespace abacus::filter
