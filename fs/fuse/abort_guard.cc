#include "fs/fuse/abort_guard.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <csignal>
#include <cstring>
#include <tuple>

#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus::fuse {
namespace {

constexpr std::string_view kGuardName = "fuse-guard";
constexpr int kParentDied = SIGUSR2;

// The descriptor stays tied to this connection, even if its number is later given to another.
Result<Descriptor> openAbortControl(dev_t device) {
  const std::string name = concat(minor(device), "/abort");
  Result<Descriptor> usual = openPath("/sys/fs/fuse/connections/" + name, O_WRONLY);
  if (usual) return usual;
  // Root can make an instance of the control filesystem that is attached nowhere.
  const Descriptor context(fsopen("fusectl", FSOPEN_CLOEXEC));
  if (!context || fsconfig(context.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0) != 0) {
    return usual;
  }
  const Descriptor root(fsmount(context.get(), FSMOUNT_CLOEXEC, 0));
  Descriptor control(openat(root.get(), name.c_str(), O_WRONLY | O_CLOEXEC));
  if (!control) return usual;
  return control;
}

bool writeAbort(int control) { return ::write(control, "1", 1) == 1; }

// The child of a process with threads, so it may not allocate or lock. It takes a name of its own,
// so that whoever kills the mount by name or by command line spares it.
[[noreturn]] void guard(int control, pid_t parent, size_t commandLineBytes) {
  sigset_t signals;
  sigfillset(&signals);
  sigprocmask(SIG_SETMASK, &signals, nullptr);
  prctl(PR_SET_PDEATHSIG, kParentDied);
  setsid();
  prctl(PR_SET_NAME, kGuardName.data());
  if (commandLineBytes > kGuardName.size()) {
    std::memset(program_invocation_name, 0, commandLineBytes);
    kGuardName.copy(program_invocation_name, kGuardName.size());
  }
  std::ignore = chdir("/");
  dup2(control, STDIN_FILENO);
  close_range(STDIN_FILENO + 1, UINT_MAX, 0);
  bool waiting = true;
  while (waiting && getppid() == parent) waiting = sigwaitinfo(&signals, nullptr) != kParentDied;
  _exit(writeAbort(STDIN_FILENO) ? 0 : 1);
}

}  // namespace

AbortGuard::~AbortGuard() {
  if (child_ <= 0) return;
  kill(child_, SIGKILL);
  waitpid(child_, nullptr, 0);
}

Status AbortGuard::start(dev_t device) {
  control_ = TRY(openAbortControl(device));
  const std::string commandLine = TRY(readFile("/proc/self/cmdline", 4 * kMiB));
  // They differ if the program was started through the dynamic loader.
  const bool ownArguments = commandLine.starts_with(program_invocation_name);
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return systemError("cannot start a process");
  const Descriptor fromChild(ends[0]);
  Descriptor toParent(ends[1]);
  const pid_t parent = getpid();
  child_ = fork();
  if (child_ == 0) guard(control_.get(), parent, ownArguments ? commandLine.size() : 0);
  if (child_ < 0) return systemError("cannot start a process");
  // The pipe closes once the child has its own name, and has let go of this process's descriptors.
  toParent = Descriptor();
  TRY(readAll(fromChild.get(), 1, "the guard's pipe"));
  return Done{};
}

void AbortGuard::abort() const {
  if (control_) writeAbort(control_.get());
}

}  // namespace abacus::fuse
