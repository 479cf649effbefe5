#pragma once

#include <fuse_lowlevel.h>

#include <map>

#include "fs/lru_map.h"
#include "fs/session.h"
#include "rpc/system/workers.h"

namespace abacus::fuse {

struct Attributes {
  struct stat status {};
  double timeout = 0;
};

// Keeps what the kernel caches within this node's leases. Each of its three caches has its own
// rule, chosen so that giving up a lease never waits for a kernel lock:
//
// - Attributes are invalidated when the lease ends, which takes no lock.
// - Names are promised for a moment only, and a directory's lease ends after that has run out.
// - Pages are dropped on another thread, and before a read uses them it asks for the attributes,
//   which waits for that if the data has changed.
class KernelCache final : private Session::Console {
 public:
  KernelCache(SystemLoop& loop, Session& session, fuse_session* kernel);
  ~KernelCache() override;

  // These must be sent before the caller next waits. `record` is used unless a newer one is leased.
  Attributes attributes(InodeId inode, const Inode& record);
  fuse_entry_param entry(InodeId parent, const std::string& name, InodeId inode,
                         const Inode& record);
  fuse_entry_param missingEntry(InodeId parent, const std::string& name);
  // For an inode that has been deleted while the kernel still refers to it.
  std::optional<Attributes> lastAttributes(InodeId inode);

  // Returns whether the kernel may keep the pages that it has.
  bool noteOpened(InodeId inode, const Inode& record);
  void noteClosed(InodeId inode);
  void noteRead(InodeId inode);
  // `inPlace` if the kernel put the same bytes at the same offset in its pages.
  void noteWritten(InodeId inode, const file::Written& written, bool inPlace);
  // Returns when an open file has no pages from before this version of its data.
  Task<> dropPagesBefore(InodeId inode, uint64_t version);

  // Stops invalidating. The kernel's requests must still be answered until this returns.
  Task<> drain();

 private:
  struct Told {
    Instant namesUntil;
    Instant contendedUntil;
    // When the kernel was last given attributes to keep, if it has not been told to drop them.
    std::optional<Instant> attributesAt;
    // Of the pages left from when the file was last open.
    uint64_t pagesVersion = 0;
    uint32_t mode = 0;
    uint32_t uid = 0;
    uint32_t gid = 0;
  };

  struct Pages {
    uint32_t opens = 0;
    // No cached page is older than this version of the data.
    uint64_t version = 0;
    bool any = false;
    uint32_t drops = 0;
  };

  Instant onLeaseEnding(InodeId inode, bool recalled) override;
  void onLeaseEnded(InodeId inode) override;
  // False if the kernel does not have the inode.
  bool dropAttributes(InodeId inode);
  double promiseName(InodeId parent, const std::string& name, InodeId inode);
  bool hasStalePages(InodeId inode, uint64_t version) const;
  Task<> dropPages(InodeId inode);
  Task<> watchUnleased();

  Session& session_;
  fuse_session* kernel_;
  LruMap<InodeId, Told> told_;
  std::map<InodeId, Pages> open_;
  bool draining_ = false;
  Workers invalidator_;
  TaskGroup drops_;
  TaskGroup watcher_;
};

}  // namespace abacus::fuse
