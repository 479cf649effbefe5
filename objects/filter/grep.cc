#include "objects/filter/grep.h"

#include <re2/re2.h>

#include <algorithm>
#include <cstring>

#include "objects/filter/checkpoints.h"
#include "objects/filter/pattern.h"
#include "rpc/task/text.h"
#include "rpc/wire/codec.h"

namespace abacus::filter {
namespace {

constexpr size_t kMaxPatternBytes = 8 * kKiB;

class Grep final : public Transform {
 public:
  Grep(const Pattern& pattern, std::string_view flags, GrepState state)
      : invert_(flags.find('v') != std::string_view::npos),
        number_(flags.find('n') != std::string_view::npos),
        firstOnly_(flags.find('l') != std::string_view::npos),
        quiet_(firstOnly_ || flags.find('c') != std::string_view::npos),
        state_(state),
        literal_(pattern.literal) {
    RE2::Options options(RE2::Latin1);
    options.set_log_errors(false);
    options.set_never_nl(true);
    if (!literal_) regex_.emplace("(?m)" + pattern.regex, options);
  }

  Status check() const {
    if (!regex_ || regex_->ok()) return Done{};
    return Error{EINVAL, concat("bad pattern: its repetitions are past the limit of 1000 in all, ",
                                "or it needs more than the limit of 8 MiB")};
  }

  Task<Result<size_t>> process(std::string_view input, bool last, std::string& output) override {
    const size_t usable = last ? input.size() : input.rfind('\n') + 1;
    std::string_view rest = input.substr(0, usable);
    while (!rest.empty() && !done()) {
      const size_t hit = find(rest);
      const size_t start = hit == std::string_view::npos ? rest.size() : lineStart(rest, hit);
      takeLines(rest.substr(0, start), invert_, output);
      rest.remove_prefix(start);
      const size_t length = lineLength(rest);
      takeLines(rest.substr(0, length), !invert_, output);
      rest.remove_prefix(length);
    }
    if (last && quiet_ && !firstOnly_) output += concat(state_.selected, '\n');
    return finished<Result<size_t>>(usable);
  }

  bool done() const override { return firstOnly_ && state_.selected > 0; }
  uint64_t records() const override { return state_.selected; }
  std::string checkpoint() const override { return encodeRecord(state_); }

 private:
  static size_t lineStart(std::string_view text, size_t at) {
    return text.substr(0, at).rfind('\n') + 1;
  }
  static size_t lineLength(std::string_view text) {
    return std::min(text.find('\n'), text.size() - 1) + 1;
  }

  // An offset in the first line that matches. Searching many lines at once skips the rest quickly.
  size_t find(std::string_view lines) const {
    if (lines.ends_with('\n')) lines.remove_suffix(1);
    if (literal_) {
      const void* hit = memmem(lines.data(), lines.size(), literal_->data(), literal_->size());
      return hit == nullptr ? std::string_view::npos : static_cast<const char*>(hit) - lines.data();
    }
    re2::StringPiece match;
    if (!regex_->Match({lines.data(), lines.size()}, 0, lines.size(), RE2::UNANCHORED, &match, 1)) {
      return std::string_view::npos;
    }
    return match.data() - lines.data();
  }

  void takeLines(std::string_view lines, bool selected, std::string& output) {
    if (!selected) {
      if (number_) state_.lines += std::count(lines.begin(), lines.end(), '\n');
      return;
    }
    while (!lines.empty() && !done()) {
      const std::string_view line = lines.substr(0, lineLength(lines));
      lines.remove_prefix(line.size());
      ++state_.lines;
      ++state_.selected;
      if (quiet_) continue;
      if (number_) output += concat(state_.lines, ':');
      output += line;
      if (!line.ends_with('\n')) output += '\n';
    }
  }

  const bool invert_;
  const bool number_;
  const bool firstOnly_;
  const bool quiet_;
  GrepState state_;
  std::optional<std::string> literal_;
  std::optional<RE2> regex_;
};

struct GrepArguments {
  std::string flags;
  std::string pattern;
};

// Options come before the pattern, and the last argument is never one.
Result<GrepArguments> parseGrepArguments(const std::vector<std::string>& arguments) {
  const Error usage{EINVAL, "the filter grep takes any of -c -i -v -n -F -E, then one pattern"};
  if (arguments.empty()) return usage;
  GrepArguments parsed{"", arguments.back()};
  for (size_t i = 0; i + 1 < arguments.size(); ++i) {
    const std::string& option = arguments[i];
    if (i + 2 == arguments.size() && (option == "--" || option == "-e")) break;
    if (!option.starts_with('-') || option.find_first_not_of("acivnlFE", 1) != std::string::npos) {
      return usage;
    }
    parsed.flags += option.substr(1);
  }
  return parsed;
}

}  // namespace

Result<std::unique_ptr<Transform>> makeGrep(const Spec& spec, const std::string& checkpoint) {
  const auto [flags, text] = TRY(parseGrepArguments(spec.arguments));
  if (text.size() > kMaxPatternBytes) {
    return Error{EINVAL,
                 concat("the pattern is longer than the limit of ", kMaxPatternBytes, " bytes")};
  }
  Syntax syntax = flags.find('E') != std::string::npos ? Syntax::kExtended : Syntax::kBasic;
  if (flags.find('F') != std::string::npos) syntax = Syntax::kFixed;
  const Pattern pattern = TRY(translatePattern(text, syntax, flags.find('i') != std::string::npos));
  GrepState state;
  if (!checkpoint.empty()) state = TRY(decodeRecord<GrepState>(checkpoint));
  auto grep = std::make_unique<Grep>(pattern, flags, state);
  TRY(grep->check());
  return std::unique_ptr<Transform>(std::move(grep));
}

}  // namespace abacus::filter
