#pragma once

#include <memory>
#include <optional>

#include "fs/client/stack_table.h"
#include "fs/client/view.h"
#include "objects/cache/protocol.h"

namespace abacus {

class Client;

// One opening of a regular file, which stays readable and writable even if it is unlinked. It must
// outlive its calls, and not outlive its session.
class OpenFile {
 public:
  OpenFile(Client& client, std::shared_ptr<LeasedInode> inode, StackTable::Use stack, uint32_t user,
           bool writable);
  OpenFile(const OpenFile&) = delete;
  ~OpenFile();

  InodeId id() const { return inode_->id; }

  // At most kMaxContentBytes at a time.
  Task<Result<Chain>> read(Range range);
  // What read() would give, if this node has it now. It wakes no task and is not metered.
  std::optional<Chain> readCached(Range range);
  // These two fill in the request's inode.
  Task<Result<file::Written>> write(file::Write request);
  Task<Status> allocate(file::Allocate request);
  Task<Result<Inode>> resize(uint64_t size);
  Task<Result<uint64_t>> seek(uint64_t offset, bool hole) {
    return stack_->call(file::Seek{id(), offset, hole});
  }

  // Each of write, sync and flush reports, once, any earlier write that has since been lost.
  Task<Status> sync(bool dataOnly);
  // For close(2). It waits for the stores only if the volume is short of space.
  Task<Status> flush();

  // Copies some of the range into `target` through a copy object, and returns how much.
  Task<Result<uint64_t>> copyTo(OpenFile& target, Range range, uint64_t targetOffset,
                                bool dropPrivileges);
  // The first filter is the one that reads the file.
  Task<Result<std::unique_ptr<FilterStream>>> openFilters(std::vector<filter::Spec> specs);

 private:
  friend class Client;

  Status takeError();
  SessionId lockedUnder() const;

  Client& client_;
  std::shared_ptr<LeasedInode> inode_;
  StackTable::Use stack_;
  std::optional<StackTable::Use> copier_;
  std::unique_ptr<OpenView> view_;
  uint32_t user_;
  bool writable_;
  int error_ = 0;
  // The expired session whose locks on the file were lost. No change is accepted after that.
  SessionId lostLocks_{};
};

}  // namespace abacus
