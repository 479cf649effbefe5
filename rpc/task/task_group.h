#pragma once

#include <optional>
#include <vector>

#include "rpc/task/ring.h"
#include "rpc/task/task.h"
#include "rpc/task/wait.h"

namespace abacus {

// Owns tasks that run side by side. Destroying the group cancels them, so declare it after
// everything they use. A task must not destroy or cancel the group that it runs in.
class TaskGroup {
 public:
  TaskGroup() = default;
  ~TaskGroup() { cancel(); }

  // Runs `task` until it first suspends, on the caller's account.
  void spawn(Task<> task);
  // The same on no account, for work that outlives what started it.
  void spawnUncharged(Task<> task);
  // Waits until no task is left.
  Task<> join();
  void cancel();
  bool empty() const { return !members_.inRing(); }

 private:
  struct Member;
  static Member run(TaskGroup& group, Task<> task);

  RingNode members_;
  WaitList emptied_;
};

namespace detail {
template <typename T>
Task<> storeResult(Task<T> task, std::optional<T>& slot, WaitList* finished = nullptr) {
  slot.emplace(co_await task);
  if (finished != nullptr) finished->wakeAll();
}
}  // namespace detail

// Runs the tasks side by side and returns their results in the same order.
template <typename T>
Task<std::vector<T>> all(std::vector<Task<T>> tasks) {
  std::vector<std::optional<T>> slots(tasks.size());
  TaskGroup group;
  for (size_t i = 0; i < tasks.size(); ++i) {
    group.spawn(detail::storeResult(std::move(tasks[i]), slots[i]));
  }
  co_await group.join();
  std::vector<T> results;
  results.reserve(slots.size());
  for (auto& slot : slots) results.push_back(std::move(*slot));
  co_return std::move(results);
}

// The task's result, or nothing if it was cancelled for taking longer than `most`.
template <typename T>
Task<std::optional<T>> within(Clock& clock, Duration most, Task<T> task) {
  std::optional<T> slot;
  WaitList finished;
  TaskGroup group;
  group.spawn(detail::storeResult(std::move(task), slot, &finished));
  if (!slot) co_await finished.waitFor(clock, most);
  co_return std::move(slot);
}

}  // namespace abacus
