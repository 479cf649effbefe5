#pragma once

#include <sys/types.h>

#include <optional>

#include "rpc/system/os.h"
#include "rpc/system/workers.h"

namespace abacus::fuse {

// The kernel may cut one write call into several requests, and marks none of them as unfinished.
// This finds out from /proc what the waiting thread asked for, which takes the right to trace it.
class WriteProbe {
 public:
  struct SystemCall {
    uint64_t length = 0;
    // Where it writes, if that was asked for.
    std::optional<uint64_t> offset;
  };

  explicit WriteProbe(SystemLoop& loop) : loop_(loop), reader_(loop, 1) {}

  // Whether the kernel can have cut this request short. It cuts a write through its page cache
  // after a partly written page, and any request at 256 pages or pieces of the caller's memory.
  // The pieces are ignored except in appends, since looking would slow every ordinary write.
  static bool mayBeCut(uint64_t offset, uint64_t size, bool throughPages, bool append);

  // The call that `thread` is in, which has sent a request of `size` bytes. Nothing if that is not
  // write, pwrite or one of their vector forms, or if it cannot be told.
  Task<std::optional<SystemCall>> inspect(pid_t thread, uint64_t size, bool throughPages);

 private:
  Task<std::string> stateOnceAsleep(pid_t thread);
  Task<std::optional<uint64_t>> lengthOfVector(pid_t thread, uint64_t address, uint64_t count);

  SystemLoop& loop_;
  // The /proc/PID/syscall that was read last, since opening it costs more than reading it.
  pid_t lastThread_ = 0;
  Descriptor lastState_;
  Workers reader_;
};

}  // namespace abacus::fuse
