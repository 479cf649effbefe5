// Preloaded, this shows a process the clocks of a machine that has been suspended: once the file
// named by SUSPENDED exists, the clocks that count a suspend are an hour further on.

#include <sys/syscall.h>
#include <unistd.h>

#include <cstdlib>
#include <ctime>

extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {  // NOLINT: libc's name
  const auto result = static_cast<int>(syscall(SYS_clock_gettime, clock, time));
  const char* flag = std::getenv("SUSPENDED");
  const bool counts = clock == CLOCK_BOOTTIME || clock == CLOCK_REALTIME;
  if (result == 0 && counts && flag != nullptr && access(flag, F_OK) == 0) time->tv_sec += 3600;
  return result;
}
