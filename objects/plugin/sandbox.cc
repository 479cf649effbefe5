#include "objects/plugin/sandbox.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstring>

#include "objects/plugin/wire.h"
#include "rpc/task/text.h"

namespace abacus::plugin {
namespace {

constexpr Duration kWatchInterval = 100ms;
// A plug-in that is asleep uses no CPU. One that is merely kept waiting for it needs the margin.
constexpr int kWallTimeFactor = 10;
constexpr size_t kMostMessageLength = 300;
constexpr int kSocketBufferBytes = 1 << 20;

// Whether the process has ended. It is left to be reaped, so that its pid stays its own.
bool hasEnded(const Descriptor& process, siginfo_t& how) {
  how = {};
  return waitid(P_PIDFD, process.get(), &how, WEXITED | WNOHANG | WNOWAIT) != 0 || how.si_pid != 0;
}

Task<siginfo_t> untilEnded(SystemLoop& loop, const Descriptor& process) {
  const auto watch = loop.watch(process.get());
  siginfo_t how{};
  while (!hasEnded(process, how)) co_await watch->readable();
  co_return how;
}

Task<> reap(SystemLoop& loop, Descriptor process) {
  const Finally collect([&] {
    siginfo_t how{};
    waitid(P_PIDFD, process.get(), &how, WEXITED);
  });
  co_await untilEnded(loop, process);
}

// Gives the child these as descriptors 1 to 4, and no others. Returns an errno.
int spawnWith(pid_t& child, std::vector<std::string> arguments, std::array<int, 4> descriptors) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  // They are first moved out of the way, since one may have the number that another is to get.
  std::vector<Descriptor> copies;
  for (const int descriptor : descriptors) {
    copies.emplace_back(fcntl(descriptor, F_DUPFD_CLOEXEC, wire::kPluginFile + 1));
    posix_spawn_file_actions_adddup2(&actions, copies.back().get(),
                                     static_cast<int>(copies.size()));
  }
  posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawn_file_actions_addclosefrom_np(&actions, wire::kPluginFile + 1);

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSID);

  std::vector<char*> words;
  words.reserve(arguments.size() + 1);
  for (std::string& argument : arguments) words.push_back(argument.data());
  words.push_back(nullptr);
  std::string preload = concat("LD_PRELOAD=/proc/self/fd/", wire::kPluginFile);
  const std::array<char*, 2> environment{preload.data(), nullptr};
  const int failure =
      posix_spawn(&child, words[0], &actions, &attributes, words.data(), environment.data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return failure;
}

std::string lastLineIn(const Descriptor& log) {
  std::string text(kMostMessageLength, '\0');
  const off_t from = std::max<off_t>(lseek(log.get(), 0, SEEK_END) - kMostMessageLength, 0);
  text.resize(std::max<ssize_t>(pread(log.get(), text.data(), text.size(), from), 0));
  text.resize(text.find_last_not_of('\n') + 1);
  return text.substr(text.rfind('\n') + 1);
}

}  // namespace

Result<std::unique_ptr<Sandbox>> Sandbox::start(SystemLoop& loop, TaskGroup& reapers,
                                                const std::string& program, const Installed& plugin,
                                                Limits limits) {
  std::unique_ptr<Sandbox> sandbox(new Sandbox(loop, reapers, limits));
  const Descriptor file = TRY(openPath(plugin.path, O_RDONLY));
  sandbox->log_ = Descriptor(memfd_create("plug-in log", MFD_CLOEXEC));
  std::array<int, 2> ends{};
  if (!sandbox->log_ || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return systemError("cannot start a sandbox");
  }
  sandbox->socket_ = Descriptor(ends[0]);
  const Descriptor theirs(ends[1]);
  for (const int end : ends) {
    setsockopt(end, SOL_SOCKET, SO_SNDBUF, &kSocketBufferBytes, sizeof kSocketBufferBytes);
  }

  const int log = sandbox->log_.get();
  errno = spawnWith(sandbox->pid_,
                    {program, concat(limits.memoryBytes), plugin.name, concat(plugin.version)},
                    {log, log, theirs.get(), file.get()});
  if (errno != 0) return systemError("cannot start " + program);
  sandbox->process_ = Descriptor(static_cast<int>(syscall(SYS_pidfd_open, sandbox->pid_, 0)));
  if (!sandbox->process_) {
    const Error failure = systemError("cannot watch a sandbox");
    kill(sandbox->pid_, SIGKILL);
    waitpid(sandbox->pid_, nullptr, 0);
    return failure;
  }
  sandbox->watch_ = loop.watch(ends[0]);
  return sandbox;
}

Sandbox::~Sandbox() {
  if (!process_) return;
  syscall(SYS_pidfd_send_signal, process_.get(), SIGKILL, nullptr, 0);
  reapers_.spawnUncharged(reap(loop_, std::move(process_)));
}

Task<Result<Sandbox::Reply>> Sandbox::exchange(uint64_t number, std::string_view first,
                                               std::string_view second) {
  const Duration before = cpu_;
  const Instant deadline = loop_.now() + kWallTimeFactor * limits_.cpuPerCall;
  std::optional<Result<Reply>> outcome;
  WaitList answered;
  TaskGroup talking;
  talking.spawn(detail::storeResult(converse(number, first, second), outcome, &answered));
  while (!outcome && cpuTime() - before <= limits_.cpuPerCall && loop_.now() < deadline) {
    co_await answered.waitFor(loop_, kWatchInterval);
  }
  const Duration used = cpuTime() - before;
  if (currentAccount()) currentAccount()->cpu += used;
  if (outcome) co_return std::move(*outcome);
  if (used > limits_.cpuPerCall) {
    co_return Error{ETIME, concat("one call took more than the limit of ", limits_.cpuPerCall / 1s,
                                  " s of CPU time")};
  }
  co_return Error{ETIME, concat("it did not answer within the limit of ",
                                kWallTimeFactor * limits_.cpuPerCall / 1s, " s")};
}

Task<Result<Sandbox::Reply>> Sandbox::converse(uint64_t number, std::string_view first,
                                               std::string_view second) {
  wire::Frame frame{number, first.size(), second.size()};
  auto* frameBytes = reinterpret_cast<char*>(&frame);
  bool alive = co_await send({frameBytes, sizeof frame});
  if (alive) alive = co_await send(first);
  if (alive) alive = co_await send(second);
  if (alive) alive = co_await receive(frameBytes, sizeof frame);
  if (!alive) co_return co_await causeOfDeath();

  if (frame.firstBytes > kMostOutputBytes) {
    co_return Error{EOVERFLOW, concat("one call's output is longer than the limit of ",
                                      kMostOutputBytes / kMiB, " MiB")};
  }
  if (frame.secondBytes > kMostCheckpointBytes) {
    co_return Error{EOVERFLOW, concat("its checkpoint is longer than the limit of ",
                                      kMostCheckpointBytes / kKiB, " KiB")};
  }
  Reply reply{frame.number, std::string(frame.firstBytes, 0), std::string(frame.secondBytes, 0)};
  alive = co_await receive(reply.first.data(), reply.first.size());
  if (alive) alive = co_await receive(reply.second.data(), reply.second.size());
  if (!alive) co_return co_await causeOfDeath();
  if (reply.number == wire::kFailed) {
    co_return Error{EIO, reply.first.substr(0, kMostMessageLength)};
  }
  co_return std::move(reply);
}

Task<bool> Sandbox::send(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t count =
        ::send(socket_.get(), bytes.data(), bytes.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN) co_return false;
    if (count < 0) co_await watch_->writable();
    if (count > 0) bytes.remove_prefix(count);
  }
  co_return true;
}

Task<bool> Sandbox::receive(char* target, size_t size) {
  for (size_t got = 0; got < size;) {
    const ssize_t count = recv(socket_.get(), target + got, size - got, MSG_DONTWAIT);
    if (count == 0 || (count < 0 && errno != EAGAIN)) co_return false;
    if (count < 0) co_await watch_->readable();
    if (count > 0) got += count;
  }
  co_return true;
}

Task<Error> Sandbox::causeOfDeath() {
  const siginfo_t how = co_await untilEnded(loop_, process_);
  const std::string words = lastLineIn(log_);
  if (how.si_code != CLD_KILLED && how.si_code != CLD_DUMPED) {
    co_return Error{EIO, words.empty() ? "its process exited" : words};
  }
  const char* signal = sigdescr_np(how.si_status);
  co_return Error{EIO, concat("it crashed (", signal != nullptr ? signal : "a signal", ')',
                              words.empty() ? "" : " after: ", words)};
}

Duration Sandbox::cpuTime() {
  clockid_t clock{};
  timespec time{};
  if (clock_getcpuclockid(pid_, &clock) == 0 && clock_gettime(clock, &time) == 0) {
    cpu_ = std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
  }
  return cpu_;
}

uint64_t Sandbox::residentBytes() const {
  const Result<std::string> pages = readFile(concat("/proc/", pid_, "/statm"), kKiB);
  if (!pages) return 0;
  return std::strtoull(pages->c_str() + pages->find(' ') + 1, nullptr, 10) * getpagesize();
}

}  // namespace abacus::plugin
