#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <deque>
#include <memory>
#include <thread>

#include "fs/control.h"
#include "rpc/text.h"
#include "tools/command.h"
#include "tools/file_walk.h"

namespace abacus::tools {
namespace {

constexpr size_t kFilesAtOnce = 8;
// How much output a file may hold back while those before it finish.
constexpr size_t kMostHeldBytes = 4 * kMiB;
constexpr int kGrepNothingSelected = 1;
constexpr int kGrepTrouble = 2;

struct GrepOptions {
  filter::Spec spec() const {
    return {"grep",
            {pattern,
             concat(count ? "c" : "", ignoreCase ? "i" : "", invert ? "v" : "", number ? "n" : "",
                    list ? "l" : "", fixed ? "F" : "", extended ? "E" : "")}};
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

void printOrExit(std::string_view text) {
  const Status printed = print(text);
  if (printed) return;
  complain(printed.error().describe());
  _exit(kGrepTrouble);
}

// One file's search, on a thread of its own. It prints only once it is its turn.
class FileSearch {
 public:
  FileSearch(std::string fileName, bool named, Result<Descriptor> file, filter::Spec spec)
      : name(std::move(fileName)), prefix(named ? name + ':' : ""), file_(std::move(file)) {
    if (!file_) return;
    thread_ = std::thread([this, owned = std::move(spec)] {
      selected_ =
          control::runFilter(file_->get(), owned, [this](std::string_view lines) { take(lines); });
    });
  }

  bool opened() const { return file_.ok(); }

  // Prints the file's lines if `wanted`, and gives their number.
  Result<uint64_t> finish(bool wanted) {
    if (!file_) return file_.error();
    turn_ = wanted ? Turn::kPrint : Turn::kDiscard;
    turn_.notify_one();
    thread_.join();
    release();
    return selected_;
  }

  const std::string name;
  const std::string prefix;

 private:
  enum class Turn { kWait, kPrint, kDiscard };

  void take(std::string_view lines) {
    while (!lines.empty()) {
      if (atLineStart_) held_ += prefix;
      const size_t last = prefix.empty() ? lines.size() : lines.find('\n');
      const std::string_view part = lines.substr(0, std::min(last, lines.size() - 1) + 1);
      held_ += part;
      atLineStart_ = part.ends_with('\n');
      lines.remove_prefix(part.size());
    }
    if (held_.size() > kMostHeldBytes) turn_.wait(Turn::kWait);
    if (turn_ != Turn::kWait) release();
  }

  void release() {
    if (turn_ == Turn::kPrint) printOrExit(held_);
    held_.clear();
  }

  Result<Descriptor> file_;
  Result<uint64_t> selected_ = uint64_t{0};
  std::string held_;
  bool atLineStart_ = true;
  std::atomic<Turn> turn_ = Turn::kWait;
  std::thread thread_;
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
  void searchOperand(const std::string& path, const std::string& prefixBeneath) {
    const bool named = options_.paths.size() > 1;
    Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
    struct stat status {};
    if (!file || fstat(file.get(), &status) != 0) {
      search(path, named, Error{errno});
    } else if (!S_ISDIR(status.st_mode)) {
      search(path, named, std::move(file));
    } else if (!options_.recursive) {
      search(path, named, Error{EISDIR});
    } else {
      walkFiles(file, prefixBeneath, [this](const std::string& name, Result<Descriptor> found) {
        search(name, true, std::move(found));
        return !patternRefused_;
      });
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
    searches_.emplace_back(name, named, std::move(file), options_.spec());
  }

  void finishOldest() {
    FileSearch& oldest = searches_.front();
    const Result<uint64_t> selected = oldest.finish(!patternRefused_);
    if (!patternRefused_) report(oldest, selected);
    searches_.pop_front();
  }

  void report(const FileSearch& file, const Result<uint64_t>& selected) {
    if (!selected) {
      troubled_ = true;
      patternRefused_ = selected.code() == EINVAL && file.opened();
      complain((patternRefused_ ? "" : file.name + ": ") + selected.error().describe());
      // grep counts a directory as a file that ended early.
      if (selected.code() != EISDIR) return;
    }
    const uint64_t lines = selected ? *selected : 0;
    if (lines > 0) anySelected_ = true;
    if (options_.list && lines > 0) printOrExit(file.name + '\n');
    if (options_.count && !options_.list) printOrExit(concat(file.prefix, lines, '\n'));
  }

  const GrepOptions& options_;
  struct stat output_ {};
  bool outputIsFile_ = false;
  std::deque<FileSearch> searches_;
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
