#include "fs/client/lost_writes.h"

namespace abacus {
namespace {

constexpr size_t kMostLosses = 16384;

}  // namespace

void LostWrites::note(InodeId inode, int code) {
  if (losses_.size() == kMostLosses) {
    losses_.pop_front();
    losses_.front() = {.code = losses_.front().code};
  }
  losses_.push_back({inode, names_.pathOf(inode), code});
}

int LostWrites::takeForFile(InodeId inode) {
  int code = 0;
  for (Loss& loss : losses_) {
    if (loss.inode == inode && loss.told.insert(inode).second) code = loss.code;
  }
  return code;
}

int LostWrites::takeForDirectory(InodeId directory) {
  int code = 0;
  const std::string path = losses_.empty() ? "" : names_.pathOf(directory);
  for (Loss& loss : losses_) {
    const bool beneath = loss.inode == InodeId{} || isWithin(loss.path, path);
    if (beneath && loss.told.insert(directory).second) code = loss.code;
  }
  return code;
}

}  // namespace abacus
