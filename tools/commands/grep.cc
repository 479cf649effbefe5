#include <sys/stat.h>
#include <unistd.h>

#include <deque>
#include <memory>

#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/jobs/file_walk.h"
#include "tools/jobs/filter_job.h"

namespace abacus::tools {
namespace {

constexpr int kGrepNothingSelected = 1;
constexpr int kGrepTrouble = 2;

struct GrepOptions {
  filter::Spec spec() const {
    return {"grep",
            {concat('-', count ? "c" : "", ignoreCase ? "i" : "", invert ? "v" : "",
                    number ? "n" : "", list ? "l" : "", fixed ? "F" : "", extended ? "E" : ""),
             pattern}};
  }

  std::string pattern;
  std::vector<std::string> paths;
  bool count = false;
  bool ignoreCase = false;
  bool invert = false;
  bool number = false;
  bool recursive = false;
  bool list = false;
  bool fixed = false;
  bool extended = false;
  bool text = false;
};

class Grep {
 public:
  explicit Grep(const GrepOptions& options) : options_(options) {
    outputIsFile_ = !options.count && !options.list && fstat(STDOUT_FILENO, &output_) == 0 &&
                    S_ISREG(output_.st_mode);
  }

  int run() {
    if (options_.paths.empty()) searchOperand(".", "");
    for (const std::string& path : options_.paths) {
      searchOperand(path, path.substr(0, path.find_last_not_of('/') + 1) + '/');
    }
    while (!searches_.empty()) finishOldest();
    if (troubled_) return kGrepTrouble;
    return anySelected_ ? 0 : kGrepNothingSelected;
  }

 private:
  struct Search {
    Search(const std::string& name, bool named, Result<Descriptor> file, Grep& grep)
        : prefix(named ? name + ':' : ""),
          job(name, std::move(file), grep.options_.spec(), grep.activity_) {}

    const std::string prefix;
    FilterJob job;
  };

  void searchOperand(const std::string& path, const std::string& prefixBeneath) {
    Result<Descriptor> file = openOperand(path);
    struct stat status {};
    if (file && options_.recursive && fstat(file->get(), &status) == 0 && S_ISDIR(status.st_mode)) {
      walkFiles(*file, prefixBeneath, [this](const std::string& name, Result<Descriptor> found) {
        search(name, true, std::move(found));
        return !patternRefused_;
      });
    } else {
      search(path, options_.paths.size() > 1, std::move(file));
    }
  }

  void search(const std::string& name, bool named, Result<Descriptor> file) {
    if (searches_.size() == kFilesAtOnce) finishOldest();
    if (patternRefused_) return;
    struct stat status {};
    if (file && outputIsFile_ && fstat(file->get(), &status) == 0 &&
        status.st_dev == output_.st_dev && status.st_ino == output_.st_ino) {
      file = Error{ELOOP, "input file is also the output"};
    }
    searches_.emplace_back(name, named, std::move(file), *this);
  }

  void finishOldest() {
    Search& oldest = searches_.front();
    atLineStart_ = true;
    const Result<uint64_t> selected = oldest.job.finish([&](std::string_view lines) {
      if (!patternRefused_ && !options_.count) printLines(oldest.prefix, lines);
    });
    if (!patternRefused_) report(oldest, selected);
    searches_.pop_front();
  }

  void printLines(const std::string& prefix, std::string_view lines) {
    if (prefix.empty()) return activity_.print(lines, kGrepTrouble);
    std::string text;
    while (!lines.empty()) {
      const size_t length = std::min(lines.find('\n'), lines.size() - 1) + 1;
      if (atLineStart_) text += prefix;
      text += lines.substr(0, length);
      atLineStart_ = text.ends_with('\n');
      lines.remove_prefix(length);
    }
    activity_.print(text, kGrepTrouble);
  }

  void report(const Search& file, const Result<uint64_t>& selected) {
    const std::string& name = file.job.name;
    if (!selected) {
      troubled_ = true;
      patternRefused_ = selected.code() == EINVAL && file.job.opened();
      activity_.complain((patternRefused_ ? "" : name + ": ") + selected.error().describe());
      // grep counts a directory as a file that ended early.
      if (selected.code() != EISDIR) return;
    }
    const uint64_t lines = selected ? *selected : 0;
    if (lines > 0) anySelected_ = true;
    if (options_.list && lines > 0) activity_.print(name + '\n', kGrepTrouble);
    if (options_.count && !options_.list) {
      activity_.print(concat(file.prefix, lines, '\n'), kGrepTrouble);
    }
  }

  const GrepOptions& options_;
  struct stat output_ {};
  bool outputIsFile_ = false;
  Activity activity_;
  std::deque<Search> searches_;
  bool atLineStart_ = true;
  bool anySelected_ = false;
  bool troubled_ = false;
  bool patternRefused_ = false;
};

int runGrep(const GrepOptions& options) {
  if (options.fixed && options.extended) return wrongUsage("give only one of -F and -E");
  if (options.paths.empty() && !options.recursive) {
    return wrongUsage("PATH is required; see 'abacus grep --help'");
  }
  return Grep(options).run();
}

}  // namespace

Command grepCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<GrepOptions>();
  const auto takePattern = [options](const std::string& pattern) -> Status {
    options->pattern = pattern;
    return Done{};
  };
  return {"grep",
          "Print matching lines as 'LC_ALL=C grep -a' does, searching next to the data.",
          {{"PATTERN", kRequired, takePattern, "A basic regular expression"},
           {"PATH", kAny, into(options->paths), "Files in a mount"},
           flag("-c,--count", options->count, "Print how many lines each file has selected"),
           flag("-i,--ignore-case", options->ignoreCase, "Ignore the case of ASCII letters"),
           flag("-v,--invert-match", options->invert, "Select the lines that do not match"),
           flag("-n,--line-number", options->number, "Number the lines"),
           flag("-r,--recursive", options->recursive, "Search directories"),
           flag("-l,--files-with-matches", options->list, "Print only the names of files"),
           flag("-F,--fixed-strings", options->fixed, "PATTERN is plain text"),
           flag("-E,--extended-regexp", options->extended, "PATTERN is an extended expression"),
           flag("-a,--text", options->text, "Treat every file as text, as is always done")},
          [options] { return runGrep(*options); }};
}

}  // namespace abacus::tools
