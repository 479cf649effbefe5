#pragma once

#include <fuse_lowlevel.h>

#include "fs/client/client.h"
#include "fs/client/lru_map.h"
#include "fs/fuse/node_ids.h"
#include "fs/fuse/page_cache.h"

namespace abacus::fuse {

// How long a thread may be kept off the CPU between two lookups of one call.
constexpr Duration kSightingTime = 250ms;

// Names are remembered as hashes, since a collision only lets one race through.
size_t hashOfName(InodeId parent, const std::string& name);

struct Attributes {
  struct stat status {};
  double timeout = 0;
};

// Keeps the names and attributes that the kernel caches within this node's leases, in such a way
// that giving up a lease never waits for a kernel lock. Attributes are invalidated, which takes
// none. Names are promised for a moment only, and a directory's lease ends after that has run out.
class KernelCache final : private Client::Console {
 public:
  KernelCache(Client& client, fuse_session* kernel, PageCache& pages);
  ~KernelCache() override;

  // These must be sent before the caller next waits. `record` is used unless a newer one is leased.
  Attributes attributes(InodeId inode, const Inode& record);
  fuse_entry_param entry(InodeId parent, const std::string& name, InodeId inode,
                         const Inode& record);
  fuse_entry_param missingEntry(InodeId parent, const std::string& name);
  // For an inode that has been deleted while the kernel still refers to it.
  std::optional<Attributes> lastAttributes(InodeId inode);

  // Whether the kernel was last told of the directory under another parent.
  bool parentChanged(InodeId directory, InodeId parent);
  // Whether a call that was under way `at` that moment may have had the inode from the kernel's
  // cache, under a name other than this one, which another mount could change since.
  bool mayHoldUnderLostName(InodeId inode, size_t name, Instant at);
  void dropAttributes(InodeId inode);
  // Drops them, and lets the kernel keep none for a while.
  void withholdAttributes(InodeId inode);

 private:
  struct Promise {
    InodeId parent{};
    size_t name = 0;
    Instant at;
  };

  struct Told {
    // The last name that the kernel was allowed to keep for it.
    Promise promise;
    Instant leaseEndedAt;
    Instant namesUntil;
    Instant contendedUntil;
    Instant recalledAt;
    bool recalling = false;
    // When the kernel was last given attributes to keep, if it has not been told to drop them.
    std::optional<Instant> attributesAt;
    InodeId parent{};
    uint32_t mode = 0;
    uint32_t uid = 0;
    uint32_t gid = 0;
  };

  Instant onLeaseEnding(InodeId inode, bool recalled) override;
  void onLeaseEnded(InodeId inode) override;
  double promiseName(InodeId parent, const std::string& name, InodeId inode);

  Client& client_;
  fuse_session* kernel_;
  LruMap<InodeId, Told> told_;
  PageCache& pages_;
};

}  // namespace abacus::fuse
