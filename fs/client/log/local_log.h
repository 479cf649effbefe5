#pragma once

#include <deque>
#include <unordered_map>

#include "fs/client/log/replayer.h"

namespace abacus::local_log {

// Answers a client's syncs from a local disk. It notes each write that the cache takes, logs those
// of a file when that is synced, and drops them once write-back has committed them. It never sends
// data itself: only what the cache has lost goes to the Replayer. See docs/local-log.md.
class LocalLog final : private ChangeWatcher {
 public:
  static Task<Result<std::unique_ptr<LocalLog>>> open(Client& client, Disk& disk,
                                                      std::string directory);
  LocalLog(Client& client, std::unique_ptr<Writer> writer, std::shared_ptr<Stack> stack);

  // Starts to follow the client's writes, and replays. If that takes long it goes on in the
  // background.
  Task<> start();
  // Call it before the client's node stops, and destroy the log only after that.
  void stop();
  // For a client that has written back all that it can. Fails if synced writes stay in the log.
  Task<Status> drain();

  // True if the log now has all the file's changes that the servers lack. If not, the caller must
  // sync with the servers.
  Task<bool> sync(InodeId inode);
  bool holds(InodeId inode) const { return writer_->backlog().find(inode) != nullptr; }
  // See LossLog::onLost.
  void noteLostWrite(InodeId inode, int code);

  LogReport report() const;
  void addProblems(std::vector<Problem>& problems) const;

 private:
  struct Unsynced {
    uint64_t dataVersion = 0;
    Extent extent;
  };
  // A file with writes that are not committed. The numbers are data versions, apart from the last.
  struct Dirty {
    Lineage lineage;
    uint64_t latest = 0;
    // The latest uncommitted change that is not a write, and write that was not kept, or 0.
    uint64_t reshaped = 0;
    uint64_t skipped = 0;
    // Oldest first.
    std::deque<Unsynced> unsynced;
    uint64_t unsyncedWeight = 0;
    // Of the file's latest record.
    uint64_t ticket = 0;
  };

  void onWritten(const LeasedInode& file, const Extent& written, uint64_t oldVersion) override;
  void onRedone(const LeasedInode& file, uint64_t oldVersion) override;
  void onReshaped(const LeasedInode& file) override;
  Task<> beforeCommit(const std::vector<Committed>& files) override;
  Task<> afterCommit(const std::vector<Committed>& files) override;
  bool onLeaseLost(const LeasedInode& file) override;

  Dirty* findDirty(InodeId inode);
  Dirty& makeDirty(const LeasedInode& file, uint64_t oldVersion);
  void dropUnsynced(Dirty& dirty, uint64_t through);
  void forget(InodeId inode);
  bool mayLog(const LeasedInode& file, const Dirty& dirty) const;
  void logUnsynced(const LeasedInode& file, Dirty& dirty);
  void noteCommitted(const Committed& file);
  // For a record that must be durable before the catalog hears any more of this client.
  void announce(Record record) { announced_ = writer_->append(std::move(record)); }
  bool isLive(InodeId inode) const { return holds(inode) && !replayer_.isStranded(inode); }

  Client& client_;
  const std::unique_ptr<Writer> writer_;
  Replayer replayer_;
  std::unordered_map<InodeId, Dirty> dirty_;
  uint64_t unsyncedWeight_ = 0;
  uint64_t announced_ = 0;
  uint64_t loggedSyncs_ = 0;
  uint64_t passedSyncs_ = 0;
};

}  // namespace abacus::local_log
