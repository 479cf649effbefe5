#pragma once

#include <coroutine>
#include <cstdint>
#include <memory>
#include <utility>

#include "rpc/task/account.h"
#include "rpc/task/clock.h"
#include "rpc/task/ring.h"

namespace abacus {

// One suspended task. Awaiting it gives true if it was woken and false if its deadline passed.
// Every suspension in the program goes through this class.
class [[nodiscard]] Waiter : private RingNode {
 public:
  Waiter(RingNode* list, Clock* clock, Instant deadline)
      : list_(list), clock_(clock), deadline_(deadline) {}
  ~Waiter() { cancelTimer(); }

  static bool await_ready() noexcept { return false; }
  void await_suspend(std::coroutine_handle<> task);
  bool await_resume() const noexcept { return woken_; }

 private:
  friend class Timers;
  friend class WaitList;
  friend size_t runReadyTasks(size_t most);

  void makeReady(bool woken);
  void cancelTimer();

  RingNode* list_;
  Clock* clock_;
  Instant deadline_;
  Timers* timers_ = nullptr;
  std::multimap<Instant, Waiter*>::iterator timer_;
  std::coroutine_handle<> task_;
  std::shared_ptr<Account> account_;
  bool woken_ = false;
};

// Resumes up to `most` of this thread's ready tasks, oldest first, and returns how many it did.
size_t runReadyTasks(size_t most);
bool hasReadyTasks();

// Lets the tasks that are ready now run first. A task that works for another node also waits for
// the tasks that those wake.
Waiter yield();

// A condition variable for tasks. Waking only makes them ready: they run later, in order, and must
// check their condition again. Tasks still waiting when the list is destroyed are never woken.
class WaitList {
 public:
  Waiter wait() { return {&waiters_, nullptr, kNever}; }
  Waiter waitUntil(Clock& clock, Instant deadline) { return {&waiters_, &clock, deadline}; }
  Waiter waitFor(Clock& clock, Duration most) { return waitUntil(clock, clock.now() + most); }

  bool empty() const { return !waiters_.inRing(); }
  void wakeOne();
  void wakeAll();

 private:
  RingNode waiters_;
};

// Hands out a limited amount of something, first come first served. With a limit of 1, a mutex.
class Semaphore {
 public:
  // Gives its amount back when destroyed. Must not outlive the semaphore.
  class [[nodiscard]] Permit {
   public:
    Permit(Semaphore& owner, uint64_t amount) : owner_(&owner), amount_(amount) {}
    Permit(Permit&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)), amount_(other.amount_) {}
    ~Permit() {
      if (owner_ != nullptr) owner_->release(amount_);
    }

   private:
    Semaphore* owner_;
    uint64_t amount_;
  };

  explicit Semaphore(uint64_t limit = 1) : limit_(limit) {}

  // An amount above the limit takes the whole limit.
  Task<Permit> acquire(uint64_t amount = 1);
  bool idle() const { return used_ == 0 && !queue_.inRing(); }

 private:
  struct Claim;
  void release(uint64_t amount);

  uint64_t limit_;
  uint64_t used_ = 0;
  RingNode queue_;
};

// Runs a function when the scope ends, also if the task is cancelled.
template <typename Function>
class [[nodiscard]] Finally {
 public:
  explicit Finally(Function function) : function_(std::move(function)) {}
  Finally(const Finally&) = delete;
  Finally& operator=(const Finally&) = delete;
  ~Finally() { function_(); }

 private:
  Function function_;
};

}  // namespace abacus
