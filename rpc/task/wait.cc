#include "rpc/task/wait.h"

namespace abacus {
namespace {

constexpr size_t kMostRunAheadOfGuests = 256;

// Like kj's event loop, the scheduler belongs to the thread.
struct Scheduler {
  RingNode ready;
  // Tasks that work for other nodes and have yielded. One runs at a time, when nothing else is
  // ready or it has waited for long enough.
  RingNode guests;
  size_t runAheadOfGuests = 0;
  std::shared_ptr<Account> account;
  Instant accountSince;
};
thread_local Scheduler scheduler;

}  // namespace

const std::shared_ptr<Account>& currentAccount() { return scheduler.account; }

std::shared_ptr<Account> switchAccount(std::shared_ptr<Account> next) {
  Scheduler& self = scheduler;
  if (next != self.account) {
    const Instant now = (next ? next : self.account)->clock.now();
    if (self.account) self.account->cpu += now - self.accountSince;
    self.accountSince = now;
  }
  return std::exchange(self.account, std::move(next));
}

void Waiter::await_suspend(std::coroutine_handle<> task) {
  task_ = task;
  account_ = scheduler.account;
  if (list_ != nullptr) list_->append(*this);
  if (deadline_ != kNever) {
    timers_ = &clock_->timers();
    timer_ = timers_->due_.emplace(deadline_, this);
  }
}

void Waiter::makeReady(bool woken) {
  woken_ = woken;
  cancelTimer();
  scheduler.ready.append(*this);
}

void Waiter::cancelTimer() {
  if (timers_ != nullptr) std::exchange(timers_, nullptr)->due_.erase(timer_);
}

size_t runReadyTasks(size_t most) {
  Scheduler& self = scheduler;
  if (!self.guests.inRing()) {
    self.runAheadOfGuests = 0;
  } else if (!self.ready.inRing() || self.runAheadOfGuests >= kMostRunAheadOfGuests) {
    self.runAheadOfGuests = 0;
    self.ready.append(self.guests.next());
  }
  size_t count = 0;
  for (; count < most && self.ready.inRing(); ++count) {
    auto& waiter = static_cast<Waiter&>(self.ready.next());
    waiter.leaveRing();
    switchAccount(std::move(waiter.account_));
    waiter.task_.resume();
  }
  self.runAheadOfGuests += count;
  switchAccount(nullptr);
  return count;
}

bool hasReadyTasks() { return scheduler.ready.inRing() || scheduler.guests.inRing(); }

Waiter yield() {
  const bool guest = scheduler.account && scheduler.account->guest;
  return {guest ? &scheduler.guests : &scheduler.ready, nullptr, kNever};
}

void Timers::fire(Instant now) {
  while (!due_.empty() && due_.begin()->first <= now) due_.begin()->second->makeReady(false);
}

Task<> Clock::sleep(Duration duration) { co_await Waiter(nullptr, this, now() + duration); }

void WaitList::wakeOne() {
  if (!empty()) static_cast<Waiter&>(waiters_.next()).makeReady(true);
}

void WaitList::wakeAll() {
  while (!empty()) wakeOne();
}

struct Semaphore::Claim : RingNode {
  WaitList turn;
};

Task<Semaphore::Permit> Semaphore::acquire(uint64_t amount) {
  amount = std::min(amount, limit_);
  Claim claim;
  queue_.append(claim);
  const Finally leaveQueue([&] {
    claim.leaveRing();
    release(0);
  });
  while (&queue_.next() != &claim || used_ + amount > limit_) co_await claim.turn.wait();
  used_ += amount;
  co_return Permit(*this, amount);
}

void Semaphore::release(uint64_t amount) {
  used_ -= amount;
  if (queue_.inRing()) static_cast<Claim&>(queue_.next()).turn.wakeOne();
}

}  // namespace abacus
