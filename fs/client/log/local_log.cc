#include "fs/client/log/local_log.h"

#include "objects/cache/cache.h"
#include "rpc/task/log.h"

namespace abacus::local_log {
namespace {

// More unsynced data than this is a stream, which is on its way to the servers already.
constexpr uint64_t kMostDeltaWeight = 4 * kMiB;
constexpr uint64_t kMostUnsyncedWeight = 16 * kMiB;
// Long enough for the session of a client that lost power to expire.
constexpr Duration kReplayPatience = 15s;

Task<Done> untilTried(Replayer& replayer) {
  co_await replayer.tryAll();
  co_return Done{};
}

}  // namespace

Task<Result<std::unique_ptr<LocalLog>>> LocalLog::open(Client& client, Disk& disk,
                                                       std::string directory) {
  Node& node = client.node();
  auto writer = std::make_unique<Writer>(node.endpoint.environment(), disk, std::move(directory));
  CO_TRY(co_await writer->open());
  const std::vector<ObjectImage> objects{{std::string(cache::kKind), ""}, {"raid", ""}};
  std::shared_ptr<Stack> stack = CO_TRY(Stack::restore(node.runtime, objects));
  co_return std::make_unique<LocalLog>(client, std::move(writer), std::move(stack));
}

LocalLog::LocalLog(Client& client, std::unique_ptr<Writer> writer, std::shared_ptr<Stack> stack)
    : client_(client), writer_(std::move(writer)), replayer_(client, *writer_, std::move(stack)) {}

Task<> LocalLog::start() {
  client_.metadata().writeBack().watcher = this;
  for (const auto& [inode, file] : writer_->backlog().files()) replayer_.strand(inode);
  co_await within(client_.clock(), kReplayPatience, untilTried(replayer_));
}

void LocalLog::stop() {
  replayer_.stop();
  writer_->stop();
}

Task<Status> LocalLog::drain() {
  co_await replayer_.tryAll();
  (void)co_await client_.metadata().writeBack().untilAllDurable();
  co_await writer_->flush(writer_->lastTicket());
  const auto& left = writer_->backlog().files();
  if (left.empty()) co_return Done{};
  const std::string others = left.size() == 1 ? "" : concat(" and ", left.size() - 1, " more");
  co_return Error{EIO, concat("synced writes to ", left.begin()->second.latest().path, others,
                              " could not be stored, and stay in the local log ",
                              writer_->directory(), "; mount with it again once they can be")};
}

LocalLog::Dirty* LocalLog::findDirty(InodeId inode) {
  const auto found = dirty_.find(inode);
  return found == dirty_.end() ? nullptr : &found->second;
}

// If `oldVersion` is not committed yet, nothing is logged until it is.
LocalLog::Dirty& LocalLog::makeDirty(const LeasedInode& file, uint64_t oldVersion) {
  const uint64_t version = file.record.dataVersion;
  const auto [dirty, added] = dirty_.try_emplace(file.id);
  if (added) dirty->second.lineage = {oldVersion, version, version | UINT32_MAX};
  dirty->second.latest = version;
  return dirty->second;
}

void LocalLog::dropUnsynced(Dirty& dirty, uint64_t through) {
  while (!dirty.unsynced.empty() && dirty.unsynced.front().dataVersion <= through) {
    const uint64_t weight = dirty.unsynced.front().extent.data.size() + kExtentWeight;
    dirty.unsyncedWeight -= weight;
    unsyncedWeight_ -= weight;
    dirty.unsynced.pop_front();
  }
}

void LocalLog::forget(InodeId inode) {
  if (Dirty* dirty = findDirty(inode)) dropUnsynced(*dirty, kEveryVersion);
  dirty_.erase(inode);
}

void LocalLog::onWritten(const LeasedInode& file, const Extent& written, uint64_t oldVersion) {
  Dirty& dirty = makeDirty(file, oldVersion);
  const uint64_t weight = written.data.size() + kExtentWeight;
  dirty.unsynced.push_back({dirty.latest, written});
  dirty.unsyncedWeight += weight;
  unsyncedWeight_ += weight;
  if (dirty.unsyncedWeight <= kMostDeltaWeight && unsyncedWeight_ <= kMostUnsyncedWeight) return;
  dropUnsynced(dirty, kEveryVersion);
  dirty.skipped = dirty.latest;
}

// The writes are now like any others that have been synced, and so survive another crash.
void LocalLog::onRedone(const LeasedInode& file, uint64_t oldVersion) {
  Dirty& dirty = makeDirty(file, oldVersion);
  announce({.inode = file.id, .redoneAs = dirty.latest, .lineage = dirty.lineage});
  dirty.ticket = announced_;
  replayer_.noteRedone(file.id);
}

void LocalLog::onReshaped(const LeasedInode& file) {
  if (Dirty* dirty = findDirty(file.id)) dirty->reshaped = dirty->latest = file.record.dataVersion;
}

// A file that would not outlive this client gains nothing from a log.
bool LocalLog::mayLog(const LeasedInode& file, const Dirty& dirty) const {
  return WriteBack::lacksOnlyWrites(file) && dirty.skipped == 0 && !file.record.stack.uncached &&
         file.record.trueLinks() != 0 && !isAlias(file.id, AliasKind::kPrivate) &&
         !replayer_.isStranded(file.id) && !writer_->trouble() &&
         writer_->backlog().weight() + dirty.unsyncedWeight <= Writer::kMostWeight;
}

void LocalLog::logUnsynced(const LeasedInode& file, Dirty& dirty) {
  std::vector<Extent> writes;
  writes.reserve(dirty.unsynced.size());
  for (const Unsynced& each : dirty.unsynced) writes.push_back(each.extent);
  dropUnsynced(dirty, kEveryVersion);
  const Inode& record = file.record;
  Delta delta{record.dataVersion, mergeWrites(writes), record.size,
              record.mtime,       record.mode,         record.uid,
              record.gid,         record.parent,       client_.names().pathOf(file.id)};
  dirty.ticket =
      writer_->append({.inode = file.id, .delta = std::move(delta), .lineage = dirty.lineage});
}

Task<bool> LocalLog::sync(InodeId inode) {
  const std::shared_ptr<LeasedInode> file = client_.metadata().known(inode);
  if (!file || WriteBack::isDurable(*file)) co_return false;
  bool logged = false;
  if (Dirty* dirty = findDirty(inode); dirty != nullptr && mayLog(*file, *dirty)) {
    if (!dirty->unsynced.empty()) logUnsynced(*file, *dirty);
    // The sooner a round starts, the fewer syncs find the log full.
    if (writer_->backlog().weight() > Writer::kMostWeight / 2)
      client_.metadata().writeBack().hurry();
    logged = co_await writer_->flush(dirty->ticket);
  }
  ++(logged ? loggedSyncs_ : passedSyncs_);
  co_return logged;
}

Task<> LocalLog::beforeCommit(const std::vector<Committed>& files) {
  for (const Committed& file : files) {
    if (file.removed && holds(file.inode)) announce({.inode = file.inode, .removed = true});
    // The cache reports no loss of a content that has since been replaced.
    const Dirty* dirty = findDirty(file.inode);
    if (file.failed && dirty != nullptr && dirty->lineage.isOwn(file.dataVersion) &&
        isLive(file.inode) && !file.removed) {
      announce({.inode = file.inode, .lineage = Lineage{.failed = true}});
      replayer_.strand(file.inode, Error{EIO});
    }
  }
  co_await writer_->flush(announced_);
}

// No lease is given up until this returns. So a later crash does not mistake what others then do to
// the file for a conflict.
Task<> LocalLog::afterCommit(const std::vector<Committed>& files) {
  const uint64_t before = writer_->lastTicket();
  for (const Committed& file : files) noteCommitted(file);
  if (writer_->lastTicket() != before) co_await writer_->flush(writer_->lastTicket());
}

void LocalLog::noteCommitted(const Committed& file) {
  const uint64_t version = file.dataVersion;
  if (const Backlog::File* logged = writer_->backlog().find(file.inode)) {
    // After a failure, the last version is the one that the failure itself made.
    const Lineage& lineage = logged->lineage;
    const bool drains = file.stored && lineage.isOwn(version) && version != lineage.last &&
                        logged->deltas.front().dataVersion <= version;
    if (file.removed || drains)
      writer_->append({file.inode, file.removed ? kEveryVersion : version});
  }
  Dirty* dirty = findDirty(file.inode);
  if (dirty == nullptr) return;
  dirty->lineage.base = version;
  if (!dirty->lineage.isOwn(version)) return;
  dirty->lineage.first = version;
  dropUnsynced(*dirty, version);
  if (dirty->skipped <= version) dirty->skipped = 0;
  if (dirty->reshaped <= version) dirty->reshaped = 0;
  if (dirty->latest <= version) forget(file.inode);
}

void LocalLog::noteLostWrite(InodeId inode, int code) {
  const Dirty* dirty = findDirty(inode);
  const std::shared_ptr<LeasedInode> file = client_.metadata().known(inode);
  // A file gets a new version when its cached data is dropped, and not when a write is refused.
  if (dirty == nullptr || !file || file->record.dataVersion == dirty->latest) return;
  if (isLive(inode)) {
    Lineage lineage{dirty->lineage.base, dirty->lineage.first, file->record.dataVersion, true};
    // The writes cannot go back in place without undoing a later truncation or hole.
    if (dirty->reshaped != 0) lineage = {.failed = true};
    announce({.inode = inode, .lineage = lineage});
    replayer_.strand(inode, Error{code});
  }
  forget(inode);
}

bool LocalLog::onLeaseLost(const LeasedInode& file) {
  const Dirty* dirty = findDirty(file.id);
  if (dirty == nullptr) return false;
  const bool live = isLive(file.id);
  const bool whole =
      live && WriteBack::lacksOnlyWrites(file) && dirty->unsynced.empty() && dirty->skipped == 0;
  if (live) {
    // The session goes on if it was a refused commit that cost the lease.
    Lineage lineage = dirty->lineage;
    lineage.last = dirty->latest;
    announce({.inode = file.id, .lineage = lineage});
    replayer_.strand(file.id);
  }
  forget(file.id);
  return whole;
}

LogReport LocalLog::report() const {
  const Backlog& backlog = writer_->backlog();
  return {writer_->directory(),      !writer_->trouble(),  backlog.files().size(),
          backlog.dataBytes(),       loggedSyncs_,         passedSyncs_,
          replayer_.replayedFiles(), replayer_.conflicts()};
}

void LocalLog::addProblems(std::vector<Problem>& problems) const {
  if (writer_->trouble()) problems.push_back(*writer_->trouble());
  if (writer_->tear()) problems.push_back(*writer_->tear());
  replayer_.addProblems(problems);
}

}  // namespace abacus::local_log
