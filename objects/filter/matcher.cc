#include "objects/filter/matcher.h"

#include <re2/re2.h>

#include <cstring>

#include "objects/filter/byte_set.h"
#include "rpc/task/text.h"

namespace abacus::filter {
namespace {

enum class Extent { kAny, kLongest };

Result<std::shared_ptr<const RE2>> compileRegex(const Pattern& pattern, std::string_view before,
                                                std::string_view after, Extent extent) {
  RE2::Options options(RE2::Latin1);
  options.set_log_errors(false);
  options.set_never_nl(true);
  options.set_never_capture(!pattern.unsafeToMerge());
  options.set_longest_match(extent == Extent::kLongest);
  auto regex = std::make_shared<const RE2>(concat("(?m)", before, "(?:", pattern.regex, ')', after),
                                           options);
  if (regex->ok()) return regex;
  return Error{EINVAL, concat("bad pattern: its repetitions are past the limit of 1000 in all, ",
                              "or it needs more than the limit of 8 MiB")};
}

// Searches text[from, to). What lies outside that still decides ^, $ and \b.
std::optional<std::string_view> search(const RE2& regex, std::string_view text, size_t from,
                                       size_t to, RE2::Anchor anchor) {
  re2::StringPiece match;
  if (!regex.Match({text.data(), text.size()}, from, to, anchor, &match, 1)) return std::nullopt;
  return std::string_view(match.data(), match.size());
}

bool isWordAt(std::string_view line, size_t at) {
  return at < line.size() && wordBytes()[static_cast<uint8_t>(line[at])];
}

}  // namespace

Result<LineMatcher> LineMatcher::make(const GrepOptions& options) {
  const Pattern pattern = TRY(options.translate());
  LineMatcher matcher;
  if (options.wholeLines) {
    matcher.regex_ = TRY(compileRegex(pattern, "^", "$", Extent::kAny));
  } else if (options.wholeWords) {
    matcher.regex_ = TRY(compileRegex(pattern, R"((?:^|\W))", R"((?:\W|$))", Extent::kAny));
  } else if (pattern.literal) {
    matcher.literal_ = *pattern.literal;
  } else {
    matcher.regex_ = TRY(compileRegex(pattern, "", "", Extent::kAny));
  }
  return matcher;
}

size_t LineMatcher::find(std::string_view lines) const {
  if (lines.ends_with('\n')) lines.remove_suffix(1);
  if (!regex_) {
    const void* hit = memmem(lines.data(), lines.size(), literal_.data(), literal_.size());
    return hit == nullptr ? std::string_view::npos : static_cast<const char*>(hit) - lines.data();
  }
  const auto match = search(*regex_, lines, 0, lines.size(), RE2::UNANCHORED);
  return match ? match->data() - lines.data() : std::string_view::npos;
}

Result<PartMatcher> PartMatcher::make(const GrepOptions& options) {
  const Pattern pattern = TRY(options.translate());
  const bool anchored = options.wholeLines;
  PartMatcher matcher;
  matcher.wholeWords_ = options.wholeWords && !anchored;
  matcher.regex_ =
      TRY(compileRegex(pattern, anchored ? "^" : "", anchored ? "$" : "", Extent::kLongest));
  return matcher;
}

std::string_view PartMatcher::find(std::string_view line, size_t from) const {
  while (from < line.size()) {
    const auto match = search(*regex_, line, from, line.size(), RE2::UNANCHORED);
    if (!match) break;
    const std::string_view part = wholeWords_ ? cutToWord(line, *match) : *match;
    if (!part.empty()) return part;
    from = match->data() - line.data() + 1;
  }
  return {};
}

// The longest match that starts where `match` does and has no byte of a word on either side.
std::string_view PartMatcher::cutToWord(std::string_view line, std::string_view match) const {
  const size_t start = match.data() - line.data();
  if (start > 0 && isWordAt(line, start - 1)) return {};
  while (!match.empty() && isWordAt(line, start + match.size())) {
    size_t end = start + match.size();
    while (end > start && isWordAt(line, end)) --end;
    match = search(*regex_, line, start, end, RE2::ANCHOR_START).value_or("");
  }
  return match;
}

}  // namespace abacus::filter
