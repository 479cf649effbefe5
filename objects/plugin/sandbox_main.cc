// abacus-sandbox: the process that runs one plug-in. See wire.h.

#include <dlfcn.h>
#include <seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <stdexcept>

#include "include/abacusfs/filter.h"
#include "objects/plugin/wire.h"

namespace {

namespace wire = abacus::plugin::wire;

// Standard error is a file in memory, of which the node reports the last line.
constexpr rlim_t kMostLoggedBytes = 65536;
// The store comes first.
constexpr int kNiceness = 5;

[[noreturn]] void giveUp(const char* why) {
  fprintf(stderr, "%s\n", why);
  _exit(EXIT_FAILURE);
}

bool limit(int resource, rlim_t most) {
  const rlimit bounds{most, most};
  return setrlimit(resource, &bounds) == 0;
}

// Enough to compute, and to use the descriptors that are open. Anything else fails with EPERM.
bool restrictSystemCalls() {
  scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ERRNO(EPERM));
  bool sound = rules != nullptr;
  for (const int call :
       {SCMP_SYS(read), SCMP_SYS(write), SCMP_SYS(writev), SCMP_SYS(brk), SCMP_SYS(mmap),
        SCMP_SYS(munmap), SCMP_SYS(mremap), SCMP_SYS(mprotect), SCMP_SYS(madvise), SCMP_SYS(futex),
        SCMP_SYS(getrandom), SCMP_SYS(clock_gettime), SCMP_SYS(getpid), SCMP_SYS(gettid),
        SCMP_SYS(rt_sigaction), SCMP_SYS(rt_sigprocmask), SCMP_SYS(rt_sigreturn), SCMP_SYS(exit),
        SCMP_SYS(exit_group)}) {
    sound = sound && seccomp_rule_add(rules, SCMP_ACT_ALLOW, call, 0) == 0;
  }
  const scmp_arg_cmp itself{0, SCMP_CMP_EQ, static_cast<scmp_datum_t>(getpid()), 0};
  sound = sound && seccomp_rule_add_array(rules, SCMP_ACT_ALLOW, SCMP_SYS(tgkill), 1, &itself) == 0;
  return sound && seccomp_load(rules) == 0;
}

void confine(int argc, char** argv, char** /*environment*/) {
  if (argc != 4) giveUp("abacus-sandbox is started by AbacusFS, to run a plug-in");
  close(wire::kPluginFile);
  signal(SIGXFSZ, SIG_IGN);
  setpriority(PRIO_PROCESS, 0, kNiceness);
  if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || prctl(PR_SET_DUMPABLE, 0) != 0 ||
      !limit(RLIMIT_AS, std::strtoull(argv[1], nullptr, 10)) ||
      !limit(RLIMIT_FSIZE, kMostLoggedBytes) || !restrictSystemCalls()) {
    giveUp("the sandbox cannot be closed on this system");
  }
}

// The loader runs this when it has mapped the plug-in, and before any library's constructors.
[[gnu::section(".preinit_array"), gnu::used]] void (*confineFirst)(int, char**, char**) = confine;

template <typename Transfer, typename Byte>
void transferAll(Transfer transfer, Byte* data, size_t size) {
  while (size > 0) {
    const ssize_t count = transfer(wire::kSocket, data, size);
    if (count <= 0) _exit(EXIT_SUCCESS);  // the node has gone
    data += count;
    size -= count;
  }
}

uint64_t receive(std::string& first, std::string& second) {
  wire::Frame frame;
  transferAll(read, reinterpret_cast<char*>(&frame), sizeof frame);
  first.resize(frame.firstBytes);
  second.resize(frame.secondBytes);
  transferAll(read, first.data(), first.size());
  transferAll(read, second.data(), second.size());
  return frame.number;
}

void reply(uint64_t number, std::string_view first, std::string_view second) {
  const wire::Frame frame{number, first.size(), second.size()};
  transferAll(write, reinterpret_cast<const char*>(&frame), sizeof frame);
  transferAll(write, first.data(), first.size());
  transferAll(write, second.data(), second.size());
}

std::vector<std::string> unpackArguments(std::string_view packed) {
  std::vector<std::string> arguments;
  for (uint32_t size = 0; packed.size() >= sizeof size; packed.remove_prefix(sizeof size + size)) {
    std::memcpy(&size, packed.data(), sizeof size);
    arguments.emplace_back(packed.substr(sizeof size, size));
  }
  return arguments;
}

[[noreturn]] void serve(const std::string& name, const std::string& version) {
  using Maker = abacusfs::Filter* (*)(const std::vector<std::string>&);
  const auto* info = static_cast<abacusfs::FilterInfo*>(dlsym(RTLD_DEFAULT, "abacusfsFilterInfo"));
  const auto make = reinterpret_cast<Maker>(dlsym(RTLD_DEFAULT, "abacusfsMakeFilter"));
  if (info == nullptr || make == nullptr) _exit(EXIT_FAILURE);  // the loader has said why
  if (info->name != name || std::to_string(info->version) != version) {
    giveUp("its file was replaced by another");
  }

  std::string input;
  std::string checkpoint;
  const bool restoring = receive(input, checkpoint) != 0;
  const std::unique_ptr<abacusfs::Filter> filter(make(unpackArguments(input)));
  if (restoring) filter->restore(checkpoint);
  reply(0, "", "");
  for (std::string output;; output.clear()) {
    const bool last = receive(input, checkpoint) != 0;
    const size_t used = filter->process(input, last, output);
    if (used > input.size()) throw std::range_error("process() returned more than it was given");
    reply(used, output, last ? "" : filter->checkpoint());
  }
}

}  // namespace

int main(int /*argc*/, char** argv) {
  try {
    serve(argv[2], argv[3]);
  } catch (const std::bad_alloc&) {
    fprintf(stderr, "it needs more than the limit of %llu MiB of memory\n",
            std::strtoull(argv[1], nullptr, 10) >> 20);
  } catch (const std::exception& failure) {
    reply(wire::kFailed, failure.what(), "");
  }
  _exit(EXIT_FAILURE);
}
