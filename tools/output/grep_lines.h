#pragma once

#include <optional>
#include <string>

#include "objects/filter/matcher.h"

namespace abacus::tools {

// The options of `abacus grep` that the filter does not see, because they only change how its lines
// are shown.
struct GrepStyle {
  bool onlyMatching = false;
  bool colour = false;
  bool nulAfterName = false;
  std::optional<std::string> groupSeparator = "--";
};

// Turns the output of the filter grep, for one file after another, into what GNU grep prints.
class GrepLines {
 public:
  // EINVAL for a bad pattern.
  static Result<GrepLines> make(const filter::GrepOptions& options, const GrepStyle& style);

  // What the filter must be run with. Lines are numbered if there is context, since only the mark
  // after its number tells a selected line from context.
  filter::GrepOptions filterOptions() const;

  // `name` is put before each line, if there is one.
  void beginFile(const std::optional<std::string>& name);
  // Takes the next piece of the file's output, which may end within a line.
  std::string format(std::string_view output);
  // For -c, and for -l and -L.
  std::string countLine(uint64_t count) const;
  std::string nameLine(const std::string& name) const;

 private:
  std::string painted(std::string_view text, std::string_view colour) const;
  std::string namePrefix(char mark) const;
  std::string head(char mark, uint64_t number, uint64_t offset) const;
  std::string separatorLine() const;
  std::string formatLine(std::string_view line);

  filter::GrepOptions options_;
  GrepStyle style_;
  // Set if the matches within each line are shown.
  std::optional<filter::PartMatcher> parts_;
  std::optional<std::string> name_;
  bool atLineStart_ = true;
  std::string partialLine_;
  bool anyInFile_ = false;
  bool anyInEarlierFile_ = false;
};

}  // namespace abacus::tools
