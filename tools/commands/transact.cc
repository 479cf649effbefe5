#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <memory>

#include "fs/fuse/control/version_control.h"
#include "tools/cli/command.h"
#include "tools/output/outcome.h"

namespace abacus::tools {
namespace {

// As a shell's.
constexpr int kExitNotRunnable = 126;
constexpr int kExitNotFound = 127;
constexpr int kExitSignalled = 128;
constexpr uint64_t kRetryPauseMicros = 20'000;

struct TransactOptions {
  std::string path;
  std::vector<std::string> command;
  uint64_t retries = 0;
};

[[noreturn]] void becomeCommand(const std::string& directory, std::vector<std::string> command,
                                pid_t parent) {
  // Its work is lost with this process, so it should not go on.
  if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent) _exit(kExitFailure);
  if (chdir(directory.c_str()) != 0) {
    complain(systemError(directory).describe());
    _exit(kExitFailure);
  }
  const std::unique_ptr<char, void (*)(void*)> here(getcwd(nullptr, 0), std::free);
  if (here) setenv("PWD", here.get(), 1);  // NOLINT(concurrency-mt-unsafe): there is one thread
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (std::string& each : command) arguments.push_back(each.data());
  arguments.push_back(nullptr);
  execvp(arguments[0], arguments.data());
  const Error failure = systemError("cannot run " + command[0]);
  complain(failure.describe());
  _exit(failure.code == ENOENT ? kExitNotFound : kExitNotRunnable);
}

Result<int> runIn(const std::string& directory, const std::vector<std::string>& command) {
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child < 0) return systemError("cannot run " + command[0]);
  if (child == 0) becomeCommand(directory, command, parent);
  int status = 0;
  while (waitpid(child, &status, 0) < 0) {
    if (errno != EINTR) return systemError("cannot wait for " + command[0]);
  }
  return WIFEXITED(status) ? WEXITSTATUS(status) : kExitSignalled + WTERMSIG(status);
}

Result<int> runTransact(const TransactOptions& options) {
  if (options.command.empty())
    return wrongUsage("COMMAND is required; see 'abacus transact --help'");
  const auto directory = TRY(control::Directory::open(options.path));
  for (uint64_t attempt = 0;; ++attempt) {
    const std::string name = TRY(directory.ask(control::kBeginVerb, ""));
    const int status = TRY(runIn(concat(options.path, '/', name), options.command));
    if (status != 0) {
      TRY(directory.ask(control::kAbortVerb, ""));
      complain(
          concat(options.command[0], " ended with status ", status, ", so nothing was changed"));
      return status;
    }
    const std::string reply = TRY(directory.ask(control::kCommitVerb, ""));
    const auto outcome = TRY(decodeRecord<versions::Outcome>(reply));
    if (outcome.applied) return 0;
    if (attempt == options.retries) {
      for (const std::string& line : split(formatConflicts(outcome), '\n'))
        complain("conflict: " + line);
      return Error{
          EAGAIN,
          concat(
              options.path,
              " was changed meanwhile, so nothing was applied; run it again, or give --retries")};
    }
    // At random, so that those who clashed do not come back together.
    usleep(static_cast<useconds_t>(randomSeed() %
                                   (kRetryPauseMicros << std::min<uint64_t>(attempt, 5))));
  }
}

}  // namespace

Command transactCommand() {
  using enum Parameter::Count;
  const auto options = std::make_shared<TransactOptions>();
  return {"transact",
          "Run a command in a private copy of a directory, and apply all its changes or none.",
          {{"DIR", kRequired, into(options->path), "A directory in a mount"},
           {"COMMAND", kAny, into(options->command), "After --. Its working directory is the copy"},
           {"--retries", kOptional, numberInto(options->retries, 0, UINT32_MAX),
            "How often to run it again after a conflict (0)", "N"}},
          [options] { return runTransact(*options); }};
}

}  // namespace abacus::tools
