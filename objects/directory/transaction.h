#pragma once

#include <list>
#include <optional>
#include <string>
#include <vector>

#include "volume/node/metadata.h"

namespace abacus::directory {

// What an operation gets from a transaction that lacks something. It must pass this on.
constexpr int kNotCached = EINPROGRESS;

// One operation's view of the node's metadata. The operation is a plain function that never waits:
// if it needs what the node has not leased, gather() fetches that and the operation runs again.
// Its changes take effect together, in commit(), or not at all.
class Transaction {
 public:
  explicit Transaction(Metadata& metadata) : metadata_(metadata) {}

  Result<const Inode*> read(InodeId inode);
  // A copy to change. The same one each time, and read() gives it too.
  Result<Inode*> edit(InodeId inode);
  // The directory must have been read or edited. `childLease` is what the operation will want next.
  Result<std::optional<Entry>> find(InodeId directory, const std::string& name, Lease childLease);
  // Says which name the operation is about to look for, so that one round trip fetches both.
  void expect(InodeId directory, const std::string& name, Lease childLease);

  // The directory must have been edited.
  void setEntry(InodeId directory, const std::string& name, std::optional<Entry> entry);
  Result<InodeId> newInodeId() { return metadata_.newInodeId(); }
  void create(InodeId inode, Inode record);

  FileTime now();
  Metadata& metadata() const { return metadata_; }

  void commit();
  // Discards the changes, and takes hold of all that any attempt so far has used or missed.
  Task<Status> gather();

 private:
  struct Staged {
    InodeId id;
    // Null for a new inode.
    std::shared_ptr<LeasedInode> leased;
    Inode record;
  };

  Result<std::shared_ptr<LeasedInode>> use(InodeId inode, Lease lease);
  catalog::Acquire& need(InodeId inode, const std::string* name);

  Metadata& metadata_;
  std::optional<FileTime> now_;
  std::list<Staged> staged_;
  std::vector<catalog::EntryChange> entries_;

  std::vector<catalog::Acquire> needs_;
  std::vector<Hold> holds_;
  std::vector<InodeId> gone_;
};

}  // namespace abacus::directory
