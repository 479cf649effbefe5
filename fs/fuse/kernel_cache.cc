#include "fs/fuse/kernel_cache.h"

namespace abacus::fuse {
namespace {

constexpr Duration kNameTime = 50ms;
// Less than the manager waits before it expires a client that has hung up.
constexpr Duration kAttributeTime = 1s;
// The kernel starts a timeout only when the caller next runs, and counts it in ticks.
constexpr Duration kKernelLag = 30ms;
// After a recall, a directory's names are not promised for this long, so the next is quick.
constexpr Duration kContendedTime = 5s;
constexpr Duration kUnleasedRecheck = 100ms;
constexpr size_t kInvalidatingThreads = 2;
constexpr uint64_t kDirectoryBytes = 4096;

timespec asTimespec(const FileTime& time) { return {time.seconds, time.nanos}; }

struct stat asStat(InodeId inode, const Inode& record) {
  struct stat status {};
  status.st_ino = static_cast<ino_t>(inode);
  status.st_mode = record.mode;
  status.st_nlink = record.links;
  status.st_uid = record.uid;
  status.st_gid = record.gid;
  status.st_rdev = record.device;
  const uint64_t size = record.isDirectory() ? kDirectoryBytes : record.size + record.target.size();
  const uint64_t allocated = record.isFile() && record.sparse ? record.allocatedBytes : size;
  status.st_size = static_cast<off_t>(size);
  status.st_blocks = static_cast<blkcnt_t>((allocated + 4095) / 4096 * 8);
  status.st_blksize = record.isFile() ? 128 * kKiB : 32 * kKiB;
  status.st_atim = asTimespec(record.atime);
  status.st_mtim = asTimespec(record.mtime);
  status.st_ctim = asTimespec(record.ctime);
  return status;
}

}  // namespace

KernelCache::KernelCache(SystemLoop& loop, Session& session, fuse_session* kernel)
    : session_(session),
      kernel_(kernel),
      told_(2 * session.inodeCapacity()),
      invalidator_(loop, kInvalidatingThreads) {
  session_.attach(this);
}

KernelCache::~KernelCache() { session_.attach(nullptr); }

Task<> KernelCache::drain() {
  draining_ = true;
  watcher_.cancel();
  return drops_.join();
}

Attributes KernelCache::attributes(InodeId inode, const Inode& record) {
  const auto& leased = session_.metadata().leased(inode, Lease::kShared);
  const Inode& current = leased ? leased->record : record;
  Told& told = told_[inode];
  told.mode = current.mode;
  told.uid = current.uid;
  told.gid = current.gid;
  Attributes reply{asStat(inode, current)};
  if (leased && leased->keep != Lease::kNone && !hasStalePages(inode, current.dataVersion)) {
    reply.timeout = seconds(std::min(session_.node().link.validFor() / 2, kAttributeTime));
    told.attributesAt = session_.clock().now();
  }
  return reply;
}

std::optional<Attributes> KernelCache::lastAttributes(InodeId inode) {
  const Told* told = told_.find(inode);
  if (told == nullptr || told->mode == 0 || open_.contains(inode)) return std::nullopt;
  return Attributes{asStat(inode, {told->mode, told->uid, told->gid})};
}

double KernelCache::promiseName(InodeId parent, const std::string& name, InodeId inode) {
  const auto& directory = session_.metadata().leased(parent, Lease::kShared);
  if (!directory || directory->keep == Lease::kNone) return 0;
  const std::optional<Entry>* entry = directory->entries.find(name);
  if (entry == nullptr || entry->value_or(Entry{}).inode != inode) return 0;
  const Instant now = session_.clock().now();
  Told& told = told_[parent];
  if (now < told.contendedUntil) return 0;
  told.namesUntil = now + kNameTime + kKernelLag;
  return seconds(kNameTime);
}

fuse_entry_param KernelCache::entry(InodeId parent, const std::string& name, InodeId inode,
                                    const Inode& record) {
  const Attributes found = attributes(inode, record);
  fuse_entry_param reply{};
  reply.ino = static_cast<fuse_ino_t>(inode);
  reply.attr = found.status;
  reply.attr_timeout = found.timeout;
  reply.entry_timeout = promiseName(parent, name, inode);
  return reply;
}

fuse_entry_param KernelCache::missingEntry(InodeId parent, const std::string& name) {
  fuse_entry_param reply{};
  reply.entry_timeout = promiseName(parent, name, InodeId{});
  return reply;
}

bool KernelCache::dropAttributes(InodeId inode) {
  return fuse_lowlevel_notify_inval_inode(kernel_, static_cast<fuse_ino_t>(inode), -1, 0) == 0;
}

Instant KernelCache::onLeaseEnding(InodeId inode, bool recalled) {
  Told* told = told_.find(inode);
  if (told == nullptr) return {};
  const Instant now = session_.clock().now();
  if (recalled) told->contendedUntil = now + kContendedTime;
  if (told->attributesAt) {
    // The reply that makes the kernel's inode may still be on its way to the caller.
    if (!dropAttributes(inode) && now < *told->attributesAt + kKernelLag) {
      return std::max(now + 1ms, told->namesUntil);
    }
    told->attributesAt.reset();
  }
  return told->namesUntil;
}

void KernelCache::onLeaseEnded(InodeId inode) {
  Told* told = told_.find(inode);
  if (told == nullptr || std::exchange(told->attributesAt, std::nullopt)) dropAttributes(inode);
  // A mapping reads its pages without asking for anything first.
  const auto pages = open_.find(inode);
  if (pages != open_.end() && pages->second.any) drops_.spawnUncharged(dropPages(inode));
}

bool KernelCache::noteOpened(InodeId inode, const Inode& record) {
  Pages& pages = open_[inode];
  if (pages.opens++ != 0) return true;
  pages.version = record.dataVersion;
  pages.any = told_[inode].pagesVersion == record.dataVersion;
  return pages.any;
}

void KernelCache::noteClosed(InodeId inode) {
  Pages& pages = open_.at(inode);
  if (--pages.opens != 0) return;
  told_[inode].pagesVersion = pages.any ? pages.version : 0;
  open_.erase(inode);
}

void KernelCache::noteRead(InodeId inode) {
  const auto pages = open_.find(inode);
  if (pages == open_.end()) return;
  pages->second.any = true;
  if (watcher_.empty() && !draining_ && !session_.metadata().leased(inode, Lease::kShared)) {
    watcher_.spawnUncharged(watchUnleased());
  }
}

void KernelCache::noteWritten(InodeId inode, const file::Written& written, bool inPlace) {
  if (!open_.contains(inode)) return;
  Pages& pages = open_.at(inode);
  const bool current = pages.version == written.oldVersion;
  if ((inPlace && current) || (!pages.any && pages.drops == 0)) pages.version = written.newVersion;
}

bool KernelCache::hasStalePages(InodeId inode, uint64_t version) const {
  const auto found = open_.find(inode);
  if (found == open_.end()) return false;
  const Pages& pages = found->second;
  return pages.version != version && (pages.any || pages.drops != 0);
}

Task<> KernelCache::dropPagesBefore(InodeId inode, uint64_t version) {
  if (hasStalePages(inode, version)) {
    // Awaited through the group, so that drain() knows of it even if this task is cancelled.
    const auto done = std::make_shared<std::pair<std::optional<Done>, WaitList>>();
    drops_.spawnUncharged([](KernelCache& self, InodeId id, auto finish) -> Task<> {
      co_await self.dropPages(id);
      finish->first.emplace();
      finish->second.wakeAll();
    }(*this, inode, done));
    while (!done->first) co_await done->second.wait();
  }
  const auto pages = open_.find(inode);
  if (pages != open_.end()) pages->second.version = version;
}

Task<> KernelCache::dropPages(InodeId inode) {
  if (draining_) co_return;
  open_.at(inode).any = false;
  ++open_.at(inode).drops;
  std::function<void()> invalidate = [kernel = kernel_, inode] {
    fuse_lowlevel_notify_inval_inode(kernel, static_cast<fuse_ino_t>(inode), 0, 0);
  };
  co_await invalidator_.run(std::move(invalidate));
  const auto pages = open_.find(inode);
  if (pages != open_.end() && pages->second.drops != 0) --pages->second.drops;
}

// Pages read through a cache on a server come with no lease, so no recall says when they are stale.
Task<> KernelCache::watchUnleased() {
  for (bool any = true; any;) {
    co_await session_.clock().sleep(kUnleasedRecheck);
    std::vector<InodeId> unleased;
    for (const auto& [inode, pages] : open_) {
      if (pages.any && !session_.metadata().leased(inode, Lease::kShared))
        unleased.push_back(inode);
    }
    any = !unleased.empty();
    for (const InodeId inode : unleased) {
      const Result<Inode> record = co_await session_.stat(inode);
      if (record) co_await dropPagesBefore(inode, record->dataVersion);
    }
  }
}

}  // namespace abacus::fuse
