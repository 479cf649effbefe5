#include "fs/fuse/mapped_files.h"

#include <fcntl.h>
#include <unistd.h>

namespace abacus::fuse {
namespace {

// With the second that write-back then takes to start, this keeps a store within its five seconds.
constexpr Duration kCollectPeriod = 2s;
// syncfs may be waiting for a server that its caller has no need of.
constexpr Duration kSyncfsPatience = 1s;

}  // namespace

void MappedFiles::noteOpened(InodeId inode) {
  ++opens_[inode];
  if (ticking_.empty()) ticking_.spawnUncharged(tick());
}

void MappedFiles::noteClosed(InodeId inode) {
  if (--opens_.at(inode) == 0) opens_.erase(inode);
}

std::vector<InodeId> MappedFiles::suspects() const {
  std::vector<InodeId> found;
  for (const auto& [inode, count] : opens_) {
    if (pages_.hadPages(inode)) found.push_back(inode);
  }
  return found;
}

// syncfs makes the kernel send its dirty pages in large requests, and keep them cached. It may
// return before they have arrived. False if the mount cannot be reached by its path.
Task<bool> MappedFiles::startKernelWriteBack() {
  const auto reached = std::make_shared<bool>(false);
  std::function<void()> sync = [path = mount_.path(), device = mount_.device(), reached] {
    const Descriptor place = OwnMount::reach(path, device);
    const Descriptor root(openat(place.get(), ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    *reached = root && syncfs(root.get()) == 0;
  };
  ++syncs_;
  const Finally ended([this] {
    --syncs_;
    synced_.wakeAll();
  });
  co_await syncer_.run(std::move(sync));
  co_return *reached;
}

// The kernel writes a dirty page before it drops it, and waits for the reply.
Task<> MappedFiles::dropPages() {
  for (const InodeId inode : suspects()) co_await pages_.dropNow(inode);
}

Task<> MappedFiles::collectStores() {
  if (suspects().empty()) co_return;
  co_await within(loop_, kSyncfsPatience, startKernelWriteBack());
  co_await dropPages();
}

Task<> MappedFiles::untilMountIsFree() {
  if (keepsMountBusy()) co_await synced_.waitFor(loop_, kSyncfsPatience);
}

Task<> MappedFiles::tick() {
  while (!opens_.empty()) {
    co_await loop_.sleep(kCollectPeriod);
    if (suspects().empty()) continue;
    const bool started = co_await startKernelWriteBack();
    if (!started) co_await dropPages();
  }
}

}  // namespace abacus::fuse
