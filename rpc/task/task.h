#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <type_traits>
#include <utility>

namespace abacus {

template <typename T>
class Task;

namespace detail {

struct PromiseBase {
  struct ResumeCaller : std::suspend_always {
    template <typename Promise>
    std::coroutine_handle<> await_suspend(std::coroutine_handle<Promise> self) const noexcept {
      return self.promise().caller;
    }
  };

  static std::suspend_always initial_suspend() noexcept { return {}; }
  static ResumeCaller final_suspend() noexcept { return {}; }
  static void unhandled_exception() noexcept { std::terminate(); }

  std::coroutine_handle<> caller;
};

template <typename T>
struct Promise : PromiseBase {
  Task<T> get_return_object() noexcept { return Task<T>(*this); }
  void return_value(T result) { value.emplace(std::move(result)); }

  std::optional<T> value;
};

template <>
struct Promise<void> : PromiseBase {
  Task<void> get_return_object() noexcept;
  static void return_void() noexcept {}
};

}  // namespace detail

// A coroutine that starts when awaited and stays on its thread. Failures are values: an exception
// that escapes one ends the process.
//
// Destroying a suspended task cancels it: its locals are destroyed, and so is whatever it awaits.
// Reference parameters and a lambda's captures must outlive the task, so a task handed to a
// TaskGroup should be a named function that takes its arguments by value.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  using promise_type = detail::Promise<T>;

  explicit Task(promise_type& promise)
      : frame_(std::coroutine_handle<promise_type>::from_promise(promise)) {}
  Task(Task&& other) noexcept : frame_(std::exchange(other.frame_, nullptr)) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(frame_, other.frame_);
    return *this;
  }
  ~Task() {
    if (frame_) frame_.destroy();
  }

  static bool await_ready() noexcept { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) noexcept {
    frame_.promise().caller = caller;
    return frame_;
  }
  T await_resume() {
    if constexpr (!std::is_void_v<T>) return std::move(*frame_.promise().value);
  }

 private:
  std::coroutine_handle<promise_type> frame_;
};

inline Task<void> detail::Promise<void>::get_return_object() noexcept { return Task<void>(*this); }

// A task that is already finished, for a plain function that must return one.
template <typename T>
Task<T> finished(T value) {
  co_return std::move(value);
}

}  // namespace abacus
