#pragma once

#include <optional>
#include <string>
#include <vector>

#include "tools/jobs/file_walk.h"
#include "tools/output/grep_lines.h"

namespace abacus::tools {

// What the command line of `abacus grep` asks for.
struct GrepRequest {
  // What is printed for each file.
  enum class Report { kLines, kCount, kNameIfSelected, kNameUnlessSelected, kNothing };
  enum class Directories { kRead, kSkip, kRecurse };

  filter::GrepOptions filter;
  GrepStyle style;
  WalkRules walk;
  std::vector<std::string> paths;
  Report report = Report::kLines;
  Directories directories = Directories::kRead;
  bool skipDevices = false;
  // From -H or -h. Otherwise names are shown if there can be several files.
  std::optional<bool> showNames;
  bool hideFileErrors = false;
  bool help = false;
};

// Reads GNU grep's syntax, and the files that -f and --exclude-from name. An option that is not
// supported is an error. Only one thread may call it, and only once.
Result<GrepRequest> parseGrepArguments(const std::vector<std::string>& arguments);
// A line for each option.
std::string grepOptionsHelp();

}  // namespace abacus::tools
