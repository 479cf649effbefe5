#include "fs/fuse/write_probe.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <cstdlib>

#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus::fuse {
namespace {

constexpr uint64_t kPagesPerRequest = 256;
const auto kBytesPerPage = static_cast<uint64_t>(getpagesize());
// A caller nearly always sleeps within microseconds of its request, if it is given the CPU.
constexpr int kQuickLooks = 8;
constexpr Duration kProbePatience = 800ms;

std::optional<uint64_t> positionOf(pid_t thread, uint64_t descriptor) {
  const Result<std::string> info =
      readFile(concat("/proc/", thread, "/fdinfo/", descriptor), 64 * kKiB);
  if (!info || !info->starts_with("pos:")) return std::nullopt;
  return std::strtoull(info->c_str() + 4, nullptr, 10);
}

}  // namespace

bool WriteProbe::mayBeCut(uint64_t offset, uint64_t size, bool throughPages, bool append) {
  if (size >= kMiB) return false;
  if (throughPages) return offset % kBytesPerPage != 0 && (offset + size) % kBytesPerPage == 0;
  return size >= (append ? kPagesPerRequest : (kPagesPerRequest - 1) * kBytesPerPage);
}

// The system call's number and arguments, which the kernel shows only for a sleeping thread.
Task<std::string> WriteProbe::stateOnceAsleep(pid_t thread) {
  const Instant deadline = loop_.now() + kProbePatience;
  for (int looks = 1; loop_.now() < deadline; ++looks) {
    if (std::exchange(lastThread_, thread) != thread || !lastState_) {
      const std::string path = concat("/proc/", thread, "/syscall");
      lastState_ = Descriptor(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
    }
    std::string state(256, '\0');
    const ssize_t size = pread(lastState_.get(), state.data(), state.size() - 1, 0);
    if (size <= 0) {
      lastState_ = Descriptor();
      break;
    }
    if (!state.starts_with("running")) co_return state;
    if (looks < kQuickLooks) {
      sched_yield();
    } else {
      co_await loop_.sleep(1ms);
    }
  }
  co_return std::string();
}

// On another thread, because one of the caller's threads may hold the lock on its memory while it
// waits for this mount.
Task<std::optional<uint64_t>> WriteProbe::lengthOfVector(pid_t thread, uint64_t address,
                                                         uint64_t count) {
  const auto length = std::make_shared<std::optional<uint64_t>>();
  std::function<void()> add = [thread, address, count, length] {
    std::vector<iovec> pieces(std::min<uint64_t>(count, IOV_MAX));
    const size_t bytes = pieces.size() * sizeof(iovec);
    const iovec here{pieces.data(), bytes};
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the address is another process's
    const iovec there{reinterpret_cast<void*>(address), bytes};
    if (process_vm_readv(thread, &here, 1, &there, 1, 0) != static_cast<ssize_t>(bytes)) return;
    uint64_t sum = 0;
    for (const iovec& piece : pieces) sum += piece.iov_len;
    *length = sum;
  };
  co_await reader_.run(std::move(add));
  co_return *length;
}

Task<std::optional<WriteProbe::SystemCall>> WriteProbe::inspect(pid_t thread, uint64_t size,
                                                                bool throughPages) {
  std::string state = co_await stateOnceAsleep(thread);
  if (state.empty()) co_return std::nullopt;
  char* cursor = state.data();
  const long number = std::strtol(cursor, &cursor, 10);
  std::array<uint64_t, 4> arguments{};
  for (uint64_t& each : arguments) each = std::strtoull(cursor, &cursor, 16);
  const uint64_t count = arguments[2];

  const bool vector = number == SYS_writev || number == SYS_pwritev || number == SYS_pwritev2;
  if (!vector && number != SYS_write && number != SYS_pwrite64) co_return std::nullopt;
  SystemCall call{vector ? size : count};
  // Each piece can add two partly used pages to those that the bytes fill.
  if (vector && (throughPages || 2 * count + size / kBytesPerPage >= kPagesPerRequest)) {
    const auto length =
        co_await within(loop_, kProbePatience, lengthOfVector(thread, arguments[1], count));
    if (!length || !*length) co_return std::nullopt;
    call.length = **length;
  }
  if (throughPages && call.length > size) {
    const bool positioned =
        number != SYS_write && number != SYS_writev && arguments[3] != UINT64_MAX;
    call.offset = positioned ? arguments[3] : positionOf(thread, arguments[0]);
  }
  co_return call;
}

}  // namespace abacus::fuse
