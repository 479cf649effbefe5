#pragma once

#include <map>

#include "objects/raid/write_plan.h"

namespace abacus::raid {

// Runs one node's stripe transactions. See docs/storage.md.
class StripeWriter {
 public:
  explicit StripeWriter(Peers& peers) : peers_(peers) {}

  // Changes to one stripe take effect in the order of the calls. It waits while too many servers
  // are down, except that a repair gives up with EAGAIN. Cancelling it is safe.
  Task<Status> write(const Layout& layout, StripeChange change);

 private:
  class Transaction;

  struct Queue {
    Semaphore turn;
    size_t length = 0;
  };

  // Few enough to leave room for heartbeats on the manager's connection.
  static constexpr size_t kMostResolving = 256;

  Peers& peers_;
  // The highest that this node has issued or seen.
  uint64_t micros_ = 0;
  std::map<store::StripeId, Queue> queues_;
  Semaphore resolving_{kMostResolving};
};

}  // namespace abacus::raid
