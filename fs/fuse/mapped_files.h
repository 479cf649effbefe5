#pragma once

#include <map>

#include "fs/fuse/own_mount.h"
#include "fs/fuse/page_cache.h"

namespace abacus::fuse {

// Fetches the stores to shared mappings from the kernel, which would keep them for half a minute.
// FUSE says nothing of mmap or of dirty pages, so any file that is open for both reading and
// writing, and has had pages cached, is taken to be mapped.
class MappedFiles {
 public:
  MappedFiles(SystemLoop& loop, const OwnMount& mount, PageCache& pages)
      : loop_(loop), mount_(mount), pages_(pages), syncer_(loop, 1) {}

  // For each O_RDWR handle.
  void noteOpened(InodeId inode);
  void noteClosed(InodeId inode);
  bool mayBeMapped(InodeId inode) const { return opens_.contains(inode) && pages_.hadPages(inode); }

  // Returns once the client has every store made so far. It costs the files their cached pages.
  Task<> collectStores();
  // Collecting opens the mount's root for a moment, which would make an unmount fail as busy.
  bool keepsMountBusy() const { return syncs_ != 0; }
  Task<> untilMountIsFree();
  void stop() { ticking_.cancel(); }

 private:
  std::vector<InodeId> suspects() const;
  Task<bool> startKernelWriteBack();
  Task<> dropPages();
  Task<> tick();

  SystemLoop& loop_;
  const OwnMount& mount_;
  PageCache& pages_;
  std::map<InodeId, uint32_t> opens_;
  uint32_t syncs_ = 0;
  WaitList synced_;
  Workers syncer_;
  TaskGroup ticking_;
};

}  // namespace abacus::fuse
