#pragma once

#include <list>
#include <optional>
#include <string>
#include <vector>

#include "volume/node/metadata.h"

namespace abacus::directory {

// The errno of a Transaction's call that needs a lease or an entry that this node lacks. The
// operation must return it unchanged, and is then run again.
constexpr int kNotCached = EINPROGRESS;
// The same for one that lacks credit. askForCredit() gets it.
constexpr int kNeedsCredit = EALREADY;

// One operation's view of the node's metadata. The operation is a plain function that never waits:
// if it needs what the node has not leased, gather() fetches that and the operation runs again.
// Its changes take effect together, in commit(), or not at all.
class Transaction {
 public:
  explicit Transaction(Metadata& metadata) : metadata_(metadata) {}

  Result<const Inode*> read(InodeId inode);
  // The transaction's own copy of the record, to change. Later calls to edit() and read() give the
  // same copy.
  Result<Inode*> edit(InodeId inode);
  // Looks a name up in a directory that has been read or edited. If it must be fetched,
  // `childLease` on the entry's inode is fetched with it.
  Result<std::optional<Entry>> find(InodeId directory, const std::string& name, Lease childLease);
  // Says which name the operation is about to look for, so that one round trip fetches both.
  void expect(InodeId directory, const std::string& name, Lease childLease);

  // Of an inode that has been edited.
  const catalog::Standing& standingOf(InodeId inode) const;
  // Counts a new inode against the quotas of the directory, which must have been edited.
  Status chargeFile(InodeId directory);
  // The task must be awaited only after the transaction is gone, and its holds with it.
  Task<Status> askForCredit() { return metadata_.credit().ask(*charged_, kOneFile); }

  // The directory must have been edited.
  void setEntry(InodeId directory, const std::string& name, std::optional<Entry> entry);
  Result<InodeId> newInodeId() { return metadata_.newInodeId(); }
  void create(InodeId inode, Inode record);

  FileTime now();
  Metadata& metadata() const { return metadata_; }

  // Returns one of the inodes that changed, or null if none did. They become durable together.
  std::shared_ptr<LeasedInode> commit();
  // Discards the changes, then fetches and holds every lease that any attempt so far has used or
  // lacked.
  Task<Status> gather();

 private:
  static constexpr Amount kOneFile{.files = 1};

  struct Staged {
    InodeId id;
    // Null for a new inode.
    std::shared_ptr<LeasedInode> leased;
    Inode record;
  };

  Result<std::shared_ptr<LeasedInode>> use(InodeId inode, Lease lease);
  void publish(const std::shared_ptr<LeasedInode>& inode);
  catalog::Acquire& need(InodeId inode, const std::string* name);

  Metadata& metadata_;
  std::optional<FileTime> now_;
  std::list<Staged> staged_;
  std::vector<catalog::EntryChange> entries_;
  std::optional<catalog::Standing> charged_;

  std::vector<catalog::Acquire> needs_;
  std::vector<Hold> holds_;
  std::vector<InodeId> gone_;
};

}  // namespace abacus::directory
