#include "rpc/task/task_group.h"

namespace abacus {

// A coroutine that starts at once and frees itself when it ends.
struct TaskGroup::Member {
  struct promise_type : RingNode {
    promise_type(TaskGroup& owner, Task<>& /*task*/) : group(owner) {
      group.members_.append(*this);
    }
    ~promise_type() {
      leaveRing();
      if (group.empty()) group.emptied_.wakeAll();
    }

    static Member get_return_object() noexcept { return {}; }
    static std::suspend_never initial_suspend() noexcept { return {}; }
    static std::suspend_never final_suspend() noexcept { return {}; }
    static void return_void() noexcept {}
    static void unhandled_exception() noexcept { std::terminate(); }

    TaskGroup& group;
  };
};

TaskGroup::Member TaskGroup::run(TaskGroup& /*group*/, Task<> task) {
  Task<> owned = std::move(task);  // as a local, it is gone before the group counts as empty
  co_await owned;
}

void TaskGroup::spawn(Task<> task) {
  auto account = currentAccount();
  run(*this, std::move(task));
  switchAccount(std::move(account));
}

void TaskGroup::spawnUncharged(Task<> task) {
  auto account = switchAccount(nullptr);
  run(*this, std::move(task));
  switchAccount(std::move(account));
}

Task<> TaskGroup::join() {
  while (!empty()) co_await emptied_.wait();
}

void TaskGroup::cancel() {
  using Promise = Member::promise_type;
  while (!empty()) {
    std::coroutine_handle<Promise>::from_promise(static_cast<Promise&>(members_.next())).destroy();
  }
}

}  // namespace abacus
