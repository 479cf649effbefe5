#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "runtime/explanation.h"
#include "runtime/host_prober.h"
#include "runtime/migration_policy.h"

namespace abacus {

struct StackPlan {
  std::vector<ObjectImage> objects;
  // Stacks of one family are expected to behave alike: a new one starts where they do best.
  std::string family;
  // What each object is about to do, if its opener knows. That decides where it starts instead.
  std::vector<Load> expected;
  // See MigrationPolicy.
  size_t workLevel = 0;
  // See hosting::Bid.
  uint64_t subject = 0;
  // What people call the stack.
  std::function<std::string()> label;
  // The servers that its objects could run on now. All stacks on one subject have the same first.
  std::function<std::vector<HostAddress>()> hosts;
  // A host may lack one of its kinds, so it never starts there without hearing the answer.
  bool mayBeRefused = false;
};

struct Migration {
  std::string label;
  std::string kind;
  // Empty for a move home.
  std::string host;
  std::string reason;
  int64_t wallNs = 0;
};

// Places a client's stacks. It samples the meters of those in use, has a MigrationPolicy weigh each
// busy one, and moves it as that orders. With no stack in use it does nothing at all.
class Placer {
  struct Family;

 public:
  // A stack and what the placer knows of it.
  class Placed : public std::enable_shared_from_this<Placed> {
   public:
    Stack& stack() const { return *stack_; }
    std::string label() const { return label_(); }
    const CutRange& range() const { return range_; }
    // Why a host would not take the object at this level, or empty.
    std::string refusal(size_t level) const {
      return level < refusals_.size() ? refusals_[level] : "";
    }

   private:
    friend class Placer;

    std::shared_ptr<Stack> stack_;
    std::function<std::string()> label_;
    std::function<std::vector<HostAddress>()> hosts_;
    Family* family_ = nullptr;
    size_t workLevel_ = 0;
    // In terms of Usage::done, or 0 if it is not known.
    double expectedWork_ = 0;
    CutRange range_;
    // Why a host refused each of the top objects. These now stay home, whatever the pins say.
    std::vector<std::string> refusals_;
    std::vector<Usage> sampled_;
    // Null until the stack has been busy.
    std::unique_ptr<MigrationPolicy> policy_;
    Instant born_;
    Instant sampledAt_;
    // A pinned stack that could not move, or was sent home, tries again then.
    Instant retryAt_;
    Duration retryPause_{};
    bool watched_ = false;
    bool moving_ = false;
    bool closed_ = false;
  };
  using StackRef = std::shared_ptr<Placed>;

  struct Figures {
    uint64_t migrations = 0;
    uint64_t undone = 0;
    uint64_t probes = 0;
    // Reviews of a busy stack, and the candidate servers that they weighed.
    uint64_t decisions = 0;
    uint64_t candidatesWeighed = 0;
  };

  explicit Placer(Runtime& runtime);

  Result<StackRef> open(StackPlan plan, CutRange range);
  // Lets the stack's work finish in the background, then drops it. No call may follow.
  void close(StackRef placed);
  // Changes the cuts allowed, and moves the stack at once if it is outside them.
  Task<Status> restrict(StackRef placed, CutRange range);
  void stop();

  Explanation explain(const Placed& placed) const;
  const std::deque<Migration>& migrations() const { return migrations_; }
  Figures figures() const;

 private:
  struct Family {
    size_t cut = 0;
    MigrationPolicy policy;
    // The work that the family's young stacks have done at `cut` since the last review, how many
    // stacks that covers, and the servers that one of them could run on.
    Work latest;
    size_t sampled = 0;
    std::vector<HostAddress> hosts;
  };

  void start(const StackRef& placed, const std::vector<Load>& expected, bool mayBeRefused);
  void watch(Placed& placed);
  Task<> review();
  void reviewStack(const StackRef& placed, Instant now);
  void reviewFamily(Family& family, Instant now);
  bool meetRivals(const StackRef& placed, Instant now);
  std::optional<MigrationPolicy::Order> weigh(MigrationPolicy& policy, const Work& latest,
                                              MigrationPolicy::Case given,
                                              const std::vector<HostAddress>& hosts);
  static std::vector<HostAddress> hostsOf(const Placed& placed);
  Task<> obey(StackRef placed, size_t cut, std::optional<HostAddress> host, std::string reason);
  Task<Status> move(StackRef placed, size_t cut, std::optional<HostAddress> host,
                    std::string reason);
  static void keepRefusedHome(Placed& placed);
  void backOff(Placed& placed);
  void record(const Placed& placed, size_t first, size_t end, const std::string& reason);

  Runtime& runtime_;
  HostProber prober_;
  std::vector<StackRef> watched_;
  WaitList somethingToWatch_;
  std::map<std::string, Family> families_;
  std::deque<Migration> migrations_;
  Figures figures_;
  TaskGroup tasks_;
};

using StackRef = Placer::StackRef;

}  // namespace abacus
