#include "tools/output/grep_lines.h"

#include <algorithm>
#include <charconv>

#include "rpc/task/text.h"

namespace abacus::tools {
namespace {

// GNU grep's default colours.
constexpr std::string_view kMatchColour = "01;31";
constexpr std::string_view kNameColour = "35";
constexpr std::string_view kNumberColour = "32";
constexpr std::string_view kMarkColour = "36";

// Takes a number and the mark after it, such as "12:", off the front of a line.
uint64_t takeNumberAndMark(std::string_view& line, char& mark) {
  uint64_t number = 0;
  line.remove_prefix(std::from_chars(line.begin(), line.end(), number).ptr - line.begin());
  if (line.empty()) return number;
  mark = line.front();
  line.remove_prefix(1);
  return number;
}

}  // namespace

Result<GrepLines> GrepLines::make(const filter::GrepOptions& options, const GrepStyle& style) {
  GrepLines lines;
  lines.options_ = options;
  lines.style_ = style;
  if (style.onlyMatching || style.colour) lines.parts_ = TRY(filter::PartMatcher::make(options));
  return lines;
}

filter::GrepOptions GrepLines::filterOptions() const {
  filter::GrepOptions options = options_;
  options.lineNumbers = options.lineNumbers || options.hasContext();
  return options;
}

void GrepLines::beginFile(const std::optional<std::string>& name) {
  name_ = name;
  atLineStart_ = true;
  partialLine_.clear();
  if (std::exchange(anyInFile_, false)) anyInEarlierFile_ = true;
}

std::string GrepLines::format(std::string_view output) {
  const bool unchanged = !parts_ && !options_.hasContext();
  if (unchanged && !name_) return std::string(output);
  const std::string prefix = namePrefix(':');
  std::string text;
  while (!output.empty()) {
    const std::string_view piece =
        output.substr(0, std::min(output.find('\n'), output.size() - 1) + 1);
    output.remove_prefix(piece.size());
    if (unchanged) {
      if (std::exchange(atLineStart_, piece.ends_with('\n'))) text += prefix;
      text += piece;
      continue;
    }
    partialLine_ += piece;
    if (!piece.ends_with('\n')) continue;
    partialLine_.pop_back();
    text += formatLine(partialLine_);
    partialLine_.clear();
  }
  return text;
}

std::string GrepLines::formatLine(std::string_view line) {
  if (options_.hasContext() && line == "--") return separatorLine();
  const bool followsFile = !std::exchange(anyInFile_, true) && anyInEarlierFile_;
  std::string text = followsFile && options_.hasContext() ? separatorLine() : "";
  char mark = ':';
  const bool numbered = options_.lineNumbers || options_.hasContext();
  const uint64_t number = numbered ? takeNumberAndMark(line, mark) : 0;
  const uint64_t offset = options_.byteOffsets ? takeNumberAndMark(line, mark) : 0;

  if (!style_.onlyMatching) text += head(mark, number, offset);
  // Under -v, the lines that match are those of the context.
  const bool hasMatches = parts_ && (mark == ':') != options_.invert;
  size_t shown = 0;
  while (hasMatches) {
    const std::string_view part = parts_->find(line, shown);
    if (part.empty()) break;
    const size_t start = part.data() - line.data();
    const std::string match = painted(part, kMatchColour);
    text += style_.onlyMatching ? concat(head(mark, number, offset + start), match, '\n')
                                : concat(line.substr(shown, start - shown), match);
    shown = start + part.size();
  }
  if (!style_.onlyMatching) text += concat(line.substr(shown), '\n');
  return text;
}

std::string GrepLines::countLine(uint64_t count) const {
  return concat(namePrefix(':'), count, '\n');
}

std::string GrepLines::nameLine(const std::string& name) const {
  return painted(name, kNameColour) + (style_.nulAfterName ? '\0' : '\n');
}

std::string GrepLines::painted(std::string_view text, std::string_view colour) const {
  if (!style_.colour) return std::string(text);
  return concat("\x1b[", colour, "m\x1b[K", text, "\x1b[m\x1b[K");
}

std::string GrepLines::namePrefix(char mark) const {
  if (!name_) return "";
  return painted(*name_, kNameColour) +
         (style_.nulAfterName ? concat('\0') : painted({&mark, 1}, kMarkColour));
}

std::string GrepLines::head(char mark, uint64_t number, uint64_t offset) const {
  const auto field = [&](uint64_t value) {
    return painted(concat(value), kNumberColour) + painted({&mark, 1}, kMarkColour);
  };
  return concat(namePrefix(mark), options_.lineNumbers ? field(number) : "",
                options_.byteOffsets ? field(offset) : "");
}

std::string GrepLines::separatorLine() const {
  return style_.groupSeparator ? painted(*style_.groupSeparator, kMarkColour) + '\n' : "";
}

}  // namespace abacus::tools
