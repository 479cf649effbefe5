#include "objects/filter/grep_options.h"

#include <algorithm>
#include <array>

#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus::filter {
namespace {

constexpr size_t kMaxPatternBytes = 8 * kKiB;
// The options of release 0.1.0, which refuses any other.
constexpr std::string_view kFirstOptions = "-acivnlFE";
// It changes nothing here. It makes that release refuse a pattern that it would match wrongly.
constexpr std::string_view kExactAlternatives = "--exact-alternatives";

constexpr std::array<std::pair<char, bool GrepOptions::*>, 9> kGrepFlags{{
    {'c', &GrepOptions::count},
    {'i', &GrepOptions::ignoreCase},
    {'v', &GrepOptions::invert},
    {'n', &GrepOptions::lineNumbers},
    {'l', &GrepOptions::firstOnly},
    {'w', &GrepOptions::wholeWords},
    {'x', &GrepOptions::wholeLines},
    {'b', &GrepOptions::byteOffsets},
    {'I', &GrepOptions::skipBinary},
}};

// Returns whether there is such a flag.
bool raiseFlag(GrepOptions& options, char letter) {
  if (letter == 'F') options.syntax = Syntax::kFixed;
  if (letter == 'E' && options.syntax != Syntax::kFixed) options.syntax = Syntax::kExtended;
  for (const auto& [known, member] : kGrepFlags) {
    if (known != letter) continue;
    options.*member = true;
    return true;
  }
  return std::string_view("aEFG").find(letter) != std::string_view::npos;
}

void setNumber(GrepOptions& options, char letter, uint64_t number) {
  if (letter == 'm') options.mostLines = number;
  if (letter == 'A' || letter == 'C') options.after = number;
  if (letter == 'B' || letter == 'C') options.before = number;
}

}  // namespace

Result<GrepOptions> GrepOptions::parse(const std::vector<std::string>& arguments) {
  const Error usage{EINVAL,
                    "the filter grep takes any of -b -c -i -n -v -w -x -E -F -G -I, and of -m -A "
                    "-B -C with a number, then one pattern"};
  if (arguments.empty()) return usage;
  GrepOptions options{arguments.back()};
  const size_t last = arguments.size() - 1;
  for (size_t i = 0; i < last; ++i) {
    const std::string& option = arguments[i];
    if (i + 1 == last && (option == "--" || option == "-e")) break;
    if (option == kExactAlternatives) continue;
    if (!option.starts_with('-')) return usage;
    const size_t numbered = std::min(option.find_first_of("mABC"), option.size());
    for (const char letter : option.substr(1, numbered - 1)) {
      if (!raiseFlag(options, letter)) return usage;
    }
    if (numbered == option.size()) continue;
    const bool apart = numbered + 1 == option.size() && i + 1 < last;
    const Result<uint64_t> number =
        parseNumber(apart ? arguments[++i] : option.substr(numbered + 1));
    if (!number) return usage;
    setNumber(options, option[numbered], *number);
  }
  return options;
}

std::vector<std::string> GrepOptions::arguments() const {
  std::string flags = "-a";
  for (const auto& [letter, member] : kGrepFlags) {
    if (this->*member) flags += letter;
  }
  if (syntax != Syntax::kBasic) flags += syntax == Syntax::kFixed ? 'F' : 'E';
  std::vector<std::string> all{flags};
  if (mostLines) all.push_back(concat("-m", *mostLines));
  if (before) all.push_back(concat("-B", *before));
  if (after) all.push_back(concat("-A", *after));
  const Result<Pattern> pattern = translate();
  if (pattern && pattern->unsafeToMerge()) all.emplace_back(kExactAlternatives);
  all.push_back(patterns);
  return all;
}

bool GrepOptions::needNewerNode() const {
  const std::vector<std::string> all = arguments();
  return std::any_of(all.begin(), all.end() - 1, [](const std::string& option) {
    return option.find_first_not_of(kFirstOptions) != std::string::npos;
  });
}

Result<Pattern> GrepOptions::translate() const {
  if (patterns.size() > kMaxPatternBytes) {
    return Error{EINVAL,
                 concat("the pattern is longer than the limit of ", kMaxPatternBytes, " bytes")};
  }
  return translatePattern(patterns, syntax, ignoreCase);
}

}  // namespace abacus::filter
