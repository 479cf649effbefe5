#pragma once

#include <functional>
#include <vector>

#include "rpc/task/task_group.h"
#include "volume/node/change_watcher.h"
#include "volume/node/open_changes.h"

namespace abacus {

// A snapshot of the changes to some tied inodes, taken between operations. It sends its files' data
// to the stores, and says when the rest may go to the catalog.
class SealedBundle {
 public:
  struct Member {
    InodeChanges changes;
    // As it was when the bundle was sealed.
    Inode record;
    // The content that `record` describes, if the node has any of it.
    std::shared_ptr<LeasedData> content;
    // How many of `changes.data` are still on their way.
    size_t unstored = 0;
    // A file that has only just been created, or has lost its last name, need not keep its
    // directory waiting. It can be committed ahead of its data, with only the size that is stored.
    bool mayGoAhead = false;
    // It has been, so its changes are not durable even when the commit is.
    bool wentAhead = false;
    // Some of `changes.data` could not be stored.
    bool failed = false;

    InodeId id() const { return changes.inode->id; }
  };

  // `onStored` is called each time that a flush ends, which may be before this returns.
  SealedBundle(uint64_t round, std::vector<InodeChanges> changes,
               std::function<void(const SealedBundle&)> onStored);

  uint64_t round() const { return round_; }
  std::vector<Member>& members() { return members_; }
  const std::vector<Member>& members() const { return members_; }

  bool allStored() const { return unstored_ == 0; }
  bool committable() const { return awaited_ == 0; }
  // Whether it is waiting for the data of a file that has been removed since it was sealed.
  bool awaitsRemovedFile() const;
  // Call it before addTo().
  void addFilesTo(std::vector<ChangeWatcher::Committed>& files) const;
  // Moves the records and entries into `commit`, but not the receipts. It must be committable().
  void addTo(catalog::Commit& commit);

  // A round has gone to the catalog without it.
  bool held = false;

 private:
  Task<> watch(Member& member, const LeasedData* data, Task<LeasedData::Outcome> flush);

  const uint64_t round_;
  std::function<void(const SealedBundle&)> onStored_;
  std::vector<Member> members_;
  // Flushes under way: all, and those of members that may not go ahead.
  size_t unstored_ = 0;
  size_t awaited_ = 0;
  TaskGroup flushes_;
};

}  // namespace abacus
