#pragma once

#include <array>
#include <map>
#include <vector>

#include "rpc/task/ring.h"
#include "runtime/protocol.h"

namespace abacus {

// Decides which stacks a server hosts when it cannot have all. Idle ones go first, and then those
// that gain least. It looks only at the stacks in use here, however many there are elsewhere.
class Admission {
 public:
  struct Limits {
    size_t stacks = 65536;
    // The most memory for the objects themselves. Their caches share a pool with a limit of its
    // own.
    uint64_t memoryBytes = UINT64_MAX;
  };

  struct Figures {
    uint64_t stacks = 0;
    uint64_t memoryBytes = 0;
    uint64_t evictions = 0;
    uint64_t refusals = 0;
    // How often it has had to choose among stacks, and how many it looked at to do so.
    uint64_t choices = 0;
    uint64_t stacksCompared = 0;
  };

  Admission(const Clock& clock, Processor& processor, Limits limits)
      : clock_(clock), processor_(processor), limits_(limits) {}

  // Gives the stacks that must go home to make room. kNoRoom if the bid does not beat them.
  Result<std::vector<GuestId>> admit(GuestId id, const hosting::Bid& bid);
  void remove(GuestId id);
  // Returns whether another node has just been changing the same subject.
  bool noteCall(GuestId id, double gain, bool changes);
  // After a call: gives the stacks that must go home because memory or CPU has run short.
  std::vector<GuestId> review(GuestId id, uint64_t memoryBytes);
  // The least gain for which this server would take another stack now.
  double price();

  const Figures& figures() const { return figures_; }

 private:
  struct Tenant : RingNode {
    GuestId id;
    hosting::Bid bid;
    Instant calledAt;
  };

  // The last two nodes to have changed something, the latest first.
  struct Subject {
    size_t tenants = 0;
    std::array<SessionId, 2> changers{};
    std::array<Instant, 2> changedAt{};
  };

  bool fits(uint64_t stacks, uint64_t memoryBytes) const;
  bool crowded();
  double gainOf(const Tenant& tenant) const;
  // Those that gain least, as many as must go for that much more to fit.
  std::vector<const Tenant*> weakest(uint64_t stacks, uint64_t memoryBytes);
  std::vector<GuestId> evict(const std::vector<const Tenant*>& tenants);

  const Clock& clock_;
  Processor& processor_;
  const Limits limits_;
  RingNode leastRecent_;
  std::map<GuestId, Tenant> tenants_;
  std::map<uint64_t, Subject> subjects_;
  Figures figures_;
  Instant cpuReviewedAt_;
  Instant pricedAt_;
  double price_ = 0;
};

}  // namespace abacus
