#pragma once

#include <fuse_lowlevel.h>

#include <unordered_set>

#include "fs/client/client.h"
#include "fs/fuse/node_ids.h"
#include "fs/fuse/own_mount.h"
#include "fs/fuse/page_cache.h"
#include "rpc/task/lru_map.h"

namespace abacus::fuse {

// How long a thread may be kept off the CPU between two lookups of one call.
constexpr Duration kSightingTime = 250ms;

// Names are remembered as hashes. A collision only means that one rename race goes unnoticed.
size_t hashOfName(InodeId parent, const std::string& name);

struct Attributes {
  struct stat status {};
  double timeout = 0;
};

// Lets the kernel cache names and attributes only while this node has their lease. Giving up a
// lease must never wait for a kernel lock. Invalidating attributes takes no lock, so they are
// invalidated. Invalidating a name does, so names get a short timeout (a "promise"), and a
// directory's lease ends only after the last has run out.
class KernelCache final : private Client::Console {
 public:
  KernelCache(Client& client, fuse_session* kernel, PageCache& pages, const MountFlags& flags);
  ~KernelCache() override;

  // These build replies, which must be sent before the caller next waits: the lease could end then.
  // `record` is used unless a newer one is leased.
  Attributes attributes(InodeId inode, const Inode& record);
  fuse_entry_param entry(InodeId parent, const std::string& name, InodeId inode,
                         const Inode& record);
  fuse_entry_param missingEntry(InodeId parent, const std::string& name);
  // Call just before telling the kernel of the inode's ACL, or that it has none. The kernel keeps
  // that answer with no timeout, whatever it was told of the attributes.
  void noteAclTold(InodeId inode);
  // For an inode that has been deleted while the kernel still refers to it.
  std::optional<Attributes> lastAttributes(InodeId inode);

  // Whether the kernel was last told of the directory under another parent.
  bool parentChanged(InodeId directory, InodeId parent);
  // Whether a system call that was running `at` that moment may have found the inode in the
  // kernel's cache under a name other than `name`, which another mount could since have changed.
  bool mayHoldUnderLostName(InodeId inode, size_t name, Instant at);
  void dropAttributes(InodeId inode);
  // Drops the attributes, and lets the kernel cache none for a while.
  void withholdAttributes(InodeId inode);

 private:
  struct Promise {
    InodeId parent{};
    size_t name = 0;
    Instant at;
  };

  // What the kernel has been told of one inode.
  struct Told {
    // The last name under which the kernel was allowed to cache the inode.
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
  // The leased inodes whose ACLs the kernel may have.
  std::unordered_set<InodeId> aclsTold_;
  PageCache& pages_;
  const MountFlags& flags_;
};

}  // namespace abacus::fuse
