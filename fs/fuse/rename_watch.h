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
  // The kernel takes a failed check of a cached name for a miss, and asks again at once. So that
  // lookup is overtaken too, and a call that starts again must be made to reach noteWalk() first.
  void noteRefused(const Lookup& lookup);
  // The thread has asked for attributes, so it is not repeating a lookup.
  void noteWalk(pid_t thread);
  // This mount has removed or renamed it, which the kernel knows, so no call need start again.
  void noteGone(InodeId parent, const std::string& name);

 private:
  static Sighting take(std::deque<Sighting>& sightings, pid_t thread, Instant now);

  const Clock& clock_;
  // The last lookup of each thread, oldest first.
  std::deque<Sighting> sightings_;
  // Those that were refused, and may be repeated.
  std::deque<Sighting> refused_;
};

}  // namespace abacus::fuse
