#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "rpc/task/clock.h"

namespace abacus {

// Calls made over one path.
struct Traffic {
  uint64_t calls = 0;
  uint64_t requestBytes = 0;
  uint64_t replyBytes = 0;
  // Round trips that a caller sat through. Calls in flight together are one round.
  uint64_t rounds = 0;
};

// Counts calls into a Traffic. A call begins a new round only if it starts after a call of the
// latest round has ended, since only then could it have depended on that call.
class TrafficMeter {
 public:
  // Returns the ticket for `end`.
  uint64_t begin(uint64_t requestBytes) {
    ++total.calls;
    total.requestBytes += requestBytes;
    return depth_ + 1;
  }

  void end(uint64_t ticket, uint64_t replyBytes, bool waitedFor) {
    total.replyBytes += replyBytes;
    if (ticket > depth_ && waitedFor) ++total.rounds;
    depth_ = std::max(depth_, ticket);
  }

  Traffic total;

 private:
  uint64_t depth_ = 0;
};

// What a piece of work is charged. A task keeps its account across suspensions, and the tasks that
// it starts inherit it.
struct Account {
  explicit Account(const Clock& timeSource) : clock(timeSource) {}

  const Clock& clock;
  Duration cpu{};
  TrafficMeter network;
  // Time spent waiting to get back what another node had taken away.
  Duration contended{};
  // Time spent making changes durable only because the object runs on a server. On the client it
  // would have left them for later.
  Duration committing{};
  // How many callers are blocked on this work. While none is, its traffic is background.
  std::shared_ptr<uint32_t> blockedCallers;
  // The work is done for another node, and gives way to this node's own whenever it yields.
  bool guest = false;

  bool waitedFor() const { return blockedCallers && *blockedCallers > 0; }
};

// The account that this thread's work is charged to now, or null.
const std::shared_ptr<Account>& currentAccount();

// Charges the time since the last switch, makes `next` current and returns the one it replaces.
std::shared_ptr<Account> switchAccount(std::shared_ptr<Account> next);

// Runs `task` on `account`.
template <typename T>
Task<T> chargedTo(std::shared_ptr<Account> account, Task<T> task) {
  auto outer = switchAccount(std::move(account));
  if constexpr (std::is_void_v<T>) {
    co_await task;
    switchAccount(std::move(outer));
  } else {
    T result = co_await task;
    switchAccount(std::move(outer));
    co_return std::move(result);
  }
}

}  // namespace abacus
