#include <deque>
#include <memory>

#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/jobs/filter_job.h"

namespace abacus::tools {
namespace {

// A backslash at the start says that the name has escapes.
std::string sumLine(std::string_view digest, const std::string& name) {
  std::string escaped;
  for (const char each : name) {
    const size_t special = std::string_view("\\\n\r").find(each);
    escaped += special == std::string_view::npos ? concat(each) : concat('\\', "\\nr"[special]);
  }
  return concat(escaped == name ? "" : "\\", digest, "  ", escaped, '\n');
}

Result<uint64_t> runDigest(int descriptor, const control::FilterSink& sink) {
  return control::runFilters(descriptor, {{"sha256"}}, sink);
}

// Returns whether the file could be read.
bool reportSum(FilterJob& job, Activity& activity) {
  std::string line;
  const Result<uint64_t> outcome = job.finish([&line](std::string_view part) { line += part; });
  if (outcome) {
    activity.print(sumLine(line.substr(0, line.find('\n')), job.name), kExitFailure);
  } else {
    activity.complain(concat(job.name, ": ", outcome.error().describe()));
  }
  return outcome.ok();
}

int runSum(const std::vector<std::string>& paths) {
  if (paths.empty()) return wrongUsage("PATH is required; see 'abacus sum --help'");
  Activity activity;
  std::deque<FilterJob> jobs;
  int status = 0;
  for (auto next = paths.begin(); next != paths.end() || !jobs.empty(); jobs.pop_front()) {
    for (; next != paths.end() && jobs.size() < kFilesAtOnce; ++next) {
      jobs.emplace_back(*next, openOperand(*next), runDigest, activity);
    }
    if (!reportSum(jobs.front(), activity)) status = kExitFailure;
  }
  return status;
}

}  // namespace

Command sumCommand() {
  const auto paths = std::make_shared<std::vector<std::string>>();
  return {"sum",
          "Print SHA-256 digests as sha256sum does, computing them next to the data.",
          {{"PATH", Parameter::Count::kAny, into(*paths), "Files in a mount"}},
          [paths] { return runSum(*paths); }};
}

}  // namespace abacus::tools
