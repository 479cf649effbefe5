#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "runtime/model.h"
#include "runtime/runtime.h"
#include "runtime/stack.h"

namespace abacus {

struct StackPlan {
  std::vector<ObjectImage> objects;
  // Stacks of one family are expected to behave alike: a new one starts where they do best.
  std::string family;
  // What each object is about to do, if its opener knows. That decides where it starts instead.
  std::vector<Load> expected;
  // What people call the stack.
  std::function<std::string()> label;
  // The server that its objects would run on, if there is one now.
  std::function<std::optional<HostAddress>()> host;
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

// A client's placement manager. It samples the meters of the stacks that are in use, asks the model
// for each one's best cut and moves it there. With no stack in use it does nothing at all.
class Placer {
 public:
  // A stack and what the placer knows of it.
  class Placed : public std::enable_shared_from_this<Placed>, private Link {
   public:
    Stack& stack() const { return *stack_; }
    std::string label() const { return plan_.label(); }
    const CutRange& range() const { return range_; }
    // Why a host would not take the object at this level, or empty.
    std::string refusal(size_t level) const {
      return level < refusals_.size() ? refusals_[level] : "";
    }

   private:
    friend class Placer;

    std::shared_ptr<Stack> stack_;
    StackPlan plan_;
    CutRange range_;
    // For the top objects, which now stay home whatever the pins say.
    std::vector<std::string> refusals_;
    std::vector<Usage> sampled_;
    std::vector<Load> loads_;
    Instant born_;
    Instant movedAt_;
    Duration rest_{};
    int idleTicks_ = 0;
    bool watched_ = false;
    bool moving_ = false;
  };
  using StackRef = std::shared_ptr<Placed>;

  explicit Placer(Runtime& runtime);

  Result<StackRef> open(StackPlan plan, CutRange range);
  // Lets the stack's work finish in the background, then drops it. No call may follow.
  void close(StackRef placed);
  // Changes the cuts allowed, and moves the stack at once if it is outside them.
  Task<Status> restrict(StackRef placed, CutRange range);
  void stop() { tasks_.cancel(); }

  std::vector<StackRef> stacks() const;
  const std::deque<Migration>& migrations() const { return migrations_; }
  uint64_t migrationCount() const { return migrationCount_; }

 private:
  struct Family {
    size_t cut = 0;
    std::vector<Load> loads;
  };

  void watch(Placed& placed);
  Task<> review();
  bool sample(Placed& placed);
  void decide(const StackRef& placed);
  void decideFamilies();
  Task<Status> move(StackRef placed, size_t cut, std::string reason);
  static void keepRefusedHome(Placed& placed);
  Task<> moveInBackground(StackRef placed, size_t cut, std::string reason);
  void record(const Placed& placed, size_t oldCut, const std::string& reason);
  Conditions conditions() const { return {runtime_.endpoint().link(), runtime_.hostLink()}; }

  Runtime& runtime_;
  Link all_;
  std::vector<StackRef> watched_;
  WaitList somethingToWatch_;
  std::map<std::string, Family> families_;
  std::deque<Migration> migrations_;
  uint64_t migrationCount_ = 0;
  TaskGroup tasks_;
};

using StackRef = Placer::StackRef;

}  // namespace abacus
