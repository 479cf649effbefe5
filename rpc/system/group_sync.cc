#include "rpc/system/group_sync.h"

namespace abacus {

Task<> GroupSync::sync() {
  const uint64_t target = wanted_ = changes_;
  if (durable_ < target && flusher_.empty()) flusher_.spawnUncharged(flushWhileWanted());
  while (durable_ < target || failed()) co_await flushed_.wait();
}

Task<> GroupSync::flushWhileWanted() {
  while (durable_ < wanted_ && !failed()) {
    co_await yield();  // the tasks that are ready now may have changes to add
    const uint64_t covered = changes_;
    co_await workers_.run(flush_);
    durable_ = covered;
    flushed_.wakeAll();
  }
}

}  // namespace abacus
