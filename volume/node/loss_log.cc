#include "volume/node/loss_log.h"

namespace abacus {
namespace {

constexpr size_t kLossesKept = 1024;

}  // namespace

void LossLog::report(InodeId inode, int code) {
  ++count_;
  if (latest_.size() == kLossesKept) latest_.pop_front();
  latest_.emplace_back(inode, code);
  if (onLost) onLost(inode, code);
}

Status LossLog::lostSince(InodeId inode, uint64_t count) const {
  if (count_ - count > latest_.size()) return Error{EIO};
  for (size_t i = latest_.size() - (count_ - count); i < latest_.size(); ++i) {
    if (latest_[i].first == inode) return Error{latest_[i].second};
  }
  return Done{};
}

}  // namespace abacus
