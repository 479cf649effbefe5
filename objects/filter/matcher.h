#pragma once

#include <memory>

#include "objects/filter/grep_options.h"

namespace re2 {
class RE2;
}

namespace abacus::filter {

// Finds the lines that grep's patterns match, in time that is linear in the text.
class LineMatcher {
 public:
  // EINVAL for a bad pattern.
  static Result<LineMatcher> make(const GrepOptions& options);

  // An offset in the first of these lines that matches, or npos.
  size_t find(std::string_view lines) const;

 private:
  std::string literal_;
  // Null if the pattern is just literal_.
  std::shared_ptr<const re2::RE2> regex_;
};

// Finds the matches within one line, which grep shows under -o or in colour. That can take
// quadratic time, so it is left to the command and never runs on a server.
class PartMatcher {
 public:
  // EINVAL for a bad pattern.
  static Result<PartMatcher> make(const GrepOptions& options);

  // The leftmost match that starts at `from` or later and is not empty, at its longest. Empty if
  // there is none. `line` has no newline.
  std::string_view find(std::string_view line, size_t from) const;

 private:
  std::string_view cutToWord(std::string_view line, std::string_view match) const;

  bool wholeWords_ = false;
  std::shared_ptr<const re2::RE2> regex_;
};

}  // namespace abacus::filter
