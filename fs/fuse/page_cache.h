#pragma once

#include <fuse_lowlevel.h>

#include <map>
#include <memory>

#include "fs/client/client.h"
#include "rpc/system/workers.h"
#include "rpc/task/lru_map.h"

namespace abacus::fuse {

// How long the kernel may take to act on a reply. It starts a timeout, or takes a new size, only
// when the calling thread next runs.
constexpr Duration kKernelLag = 30ms;

// Keeps the kernel's pages of file data current.
//
// A read asks for the attributes first, and the kernel drops the pages itself if the size or mtime
// has changed. That leaves mappings, which ask for nothing, and changes that kept both. For those
// the pages are dropped from here, on another thread since that waits for page locks.
//
// Dropping pages makes the kernel ignore any attributes that are on their way to it, and a read
// would then stop at the file's old end. So no drop starts just after the kernel is told that a
// file grew, and if a drop came just before, ensureSize() forces the new size on it.
class PageCache {
 public:
  PageCache(SystemLoop& loop, Client& client, fuse_session* kernel);

  bool isOpen(InodeId inode) const { return open_.contains(inode); }
  // Whether the kernel has had any page of the file since it was opened.
  bool hadPages(InodeId inode) const;
  // Returns whether the kernel may keep the pages that it has.
  bool noteOpened(InodeId inode, const Inode& record);
  void noteClosed(InodeId inode);
  void noteFilled(InodeId inode);
  // A READ that will fill pages begins or ends.
  void noteReading(InodeId inode, bool begins);
  // `asked` is where the kernel thinks that it wrote, which for an append may be wrong. `inPages`
  // if it also put the bytes in its page cache.
  void noteWritten(InodeId inode, Range asked, const file::Written& written, bool inPages);
  // The kernel is being given these attributes. False if it must ask again before the next read.
  bool noteTold(InodeId inode, const Inode& record);

  // Before a read of `file` is given these attributes: makes sure that the kernel takes the size.
  Task<> ensureSize(OpenFile& file, const Inode& record);
  // Before the kernel is given these attributes: drops stale pages if it would not.
  Task<> revalidate(InodeId inode, const Inode& record);
  // Drops the pages unless they are of this version.
  Task<> dropBefore(InodeId inode, uint64_t version);
  // Drops the pages whatever their version, and those that are still being read in.
  Task<> dropNow(InodeId inode);
  // Before the reply to a write that bypassed the pages. The kernel drops the range only before the
  // write, so a concurrent read may have brought the old bytes back. A cached last page also has
  // zeros past the old end, which a new size would expose.
  Task<> dropOverwritten(InodeId inode, uint64_t version);
  // Drops the pages if there may be any. The kernel first writes back those that are dirty.
  Task<> dropAll(InodeId inode);
  // Drops the pages, so that mappings will see the next writer's data. Returns the time until which
  // the lease should be kept for that.
  Instant onLeaseEnding(InodeId inode);
  void onLeaseEnded(InodeId inode);

  // The kernel pads a short read with zeros, and shows them until the thread that is truncating the
  // file has had its reply. So a short read waits in untilSizeIsKnown() while a resize is noted.
  void noteResizing(InodeId inode, pid_t thread, bool begins);
  Task<> untilSizeIsKnown(InodeId inode, pid_t reader);
  // A read has shown that the kernel missed a truncation. It learns of that from a short read only
  // if nothing else about the file changes meanwhile, so the lease is kept for a moment.
  void noteMissedTruncation(InodeId inode);

  // Stops dropping pages. The kernel's requests must still be answered until this returns.
  Task<> drain();

 private:
  struct Pages {
    uint32_t opens = 0;
    // No page is older than this version of the data, once the drops in progress have ended.
    uint64_t version = 0;
    // Whether the kernel may have any page of the file.
    bool any = false;
    bool ever = false;
    uint32_t reads = 0;
    uint32_t drops = 0;
    Instant droppedAt;
    std::optional<Instant> recalledAt;

    // What the kernel has been told, and when it last learnt of growth.
    uint64_t size = 0;
    FileTime mtime;
    Instant grewAt;
    Instant toldAt;

    pid_t resizer = 0;
    Instant resizingUntil;
    Instant learningUntil;

    bool mayExist() const { return any || reads != 0 || drops != 0; }
    bool stale(uint64_t current) const { return version != current && (any || drops != 0); }
  };

  Pages* find(InodeId inode);
  // `last`, if given, is the file's last byte, and makes the kernel take the size that it implies.
  Task<> drop(InodeId inode, std::shared_ptr<WaitList> done, std::optional<Extent> last = {});
  void watch();
  Task<> watchUnleased();

  Client& client_;
  fuse_session* kernel_;
  std::map<InodeId, Pages> open_;
  // The versions of the pages that closed files left behind.
  LruMap<InodeId, uint64_t> closed_;
  bool draining_ = false;
  Workers invalidator_;
  TaskGroup drops_;
  TaskGroup watcher_;
};

}  // namespace abacus::fuse
