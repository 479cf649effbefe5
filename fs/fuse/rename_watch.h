#pragma once

#include <sys/types.h>

#include <deque>
#include <string>

#include "fs/fuse/kernel_cache.h"
#include "objects/directory/protocol.h"
#include "rpc/task/clock.h"

namespace abacus::fuse {

// The kernel looks up a rename's two names in turn. If another mount makes the same rename in
// between, both give one inode, and the kernel reports success without asking. This spots such a
// second lookup, so that it can be answered with ESTALE, on which the kernel starts the call again.
class RenameWatch {
 public:
  struct Sighting {
    pid_t thread = 0;
    size_t name = 0;
    InodeId inode{};
    Instant at;
  };
  struct Lookup {
    Sighting asked;
    // What the thread's last lookup found, if that was just now.
    Sighting previous;
    bool repeated = false;
  };

  explicit RenameWatch(const Clock& clock) : clock_(clock) {}

  Lookup begin(pid_t thread, InodeId parent, const std::string& name);
  // Whether the thread may be holding what it found under a name that has gone.
  bool overtaken(const Lookup& lookup, const Result<directory::Found>& found, KernelCache& cache);
  // Notes that the lookup was answered with ESTALE. If it was checking a cached name, the kernel
  // repeats it at once without restarting the call, so the repeat must be refused too. A real
  // restart is told from a repeat by the noteWalk() that comes first.
  void noteRefused(const Lookup& lookup);
  // The thread has asked for attributes, so it is not repeating a lookup.
  void noteWalk(pid_t thread);
  // This mount has removed or renamed the name. The kernel knows that, so no call need restart.
  void noteGone(InodeId parent, const std::string& name);

 private:
  static Sighting take(std::deque<Sighting>& sightings, pid_t thread, Instant now);

  const Clock& clock_;
  // The last lookup of each thread, oldest first.
  std::deque<Sighting> sightings_;
  // The lookups that were refused, and that the kernel may repeat.
  std::deque<Sighting> refused_;
};

}  // namespace abacus::fuse
