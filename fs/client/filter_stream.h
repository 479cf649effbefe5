#pragma once

#include <vector>

#include "fs/client/stack_table.h"
#include "objects/filter/protocol.h"

namespace abacus {

// One run of a file through a stack of filters. The file must stay open for as long as this lasts.
// A call that is cancelled loses nothing.
class FilterStream {
 public:
  // `record` is the file's, and `user` may see the objects in status. The first filter is the one
  // that reads the file. EINVAL or ENOEXEC names what is wrong with them.
  static Task<Result<std::unique_ptr<FilterStream>>> open(Node& node, StackTable& stacks,
                                                          InodeId inode, const Inode& record,
                                                          uint32_t user,
                                                          std::vector<filter::Spec> specs);
  explicit FilterStream(StackTable::Use stack) : stack_(std::move(stack)) {}

  // Up to `most` bytes that follow the last that this gave. It may give none before the end.
  Task<Result<filter::Output>> next(size_t most = SIZE_MAX);
  // Any part of the output. Short only at the end.
  Task<Result<Chain>> read(Range range);

 private:
  // Makes `held_` start at `offset`, and calls the stack if that leaves it empty.
  Task<Status> advance(uint64_t offset);

  StackTable::Use stack_;
  Semaphore turn_;
  filter::Output held_;
  uint64_t heldFrom_ = 0;
  uint64_t position_ = 0;
};

}  // namespace abacus
