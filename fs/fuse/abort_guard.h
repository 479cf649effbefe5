#pragma once

#include <sys/types.h>

#include "rpc/system/os.h"

namespace abacus::fuse {

// Aborts a mount's connection to the kernel when this process dies.
//
// The kernel does that itself once the FUSE device is closed. But a thread that is dropping pages,
// or using the mount, waits uninterruptibly for requests to be answered, and keeps the device open.
// After SIGKILL nobody would answer, and the process and all callers would hang for good. So a
// small child process waits for the main thread to die, and then aborts the connection.
class AbortGuard {
 public:
  AbortGuard() = default;
  AbortGuard(const AbortGuard&) = delete;
  // Ends the child.
  ~AbortGuard();

  // Call on the main thread, with the mount's device number.
  Status start(dev_t device);
  // Fails all requests, now and from now on. Does nothing if start() found no way to.
  void abort() const;

 private:
  Descriptor control_;
  pid_t child_ = -1;
};

}  // namespace abacus::fuse
