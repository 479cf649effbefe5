#pragma once

#include <cerrno>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

namespace abacus {

// An errno, and for failures that a person will read, one line naming the cause.
struct Error {
  int code = EIO;
  std::string message;

  // The message, or the errno's standard text if there is none.
  std::string describe() const;
};

// The error in `errno`, described as "<what>: <standard text>".
Error systemError(std::string_view what);

// Stops the process. For a failed sync or a broken invariant, where going on could lose data.
[[noreturn]] void panic(std::string_view why);

inline void require(bool holds, const char* invariant) {
  if (!holds) panic(invariant);
}

template <typename T>
class [[nodiscard]] Result {
 public:
  Result(T value) : state_(std::in_place_index<0>, std::move(value)) {}
  Result(Error error) : state_(std::in_place_index<1>, std::move(error)) {}

  bool ok() const { return state_.index() == 0; }
  explicit operator bool() const { return ok(); }
  // The errno, or 0 on success.
  int code() const { return ok() ? 0 : error().code; }

  const Error& error() const {
    require(!ok(), "took the error of a successful result");
    return *std::get_if<1>(&state_);
  }
  T& operator*() { return const_cast<T&>(*std::as_const(*this)); }
  const T& operator*() const {
    if (!ok()) panic("took the value of a failed result: " + error().describe());
    return *std::get_if<0>(&state_);
  }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  T take() { return std::move(**this); }

 private:
  std::variant<T, Error> state_;
};

struct Done {};
using Status = Result<Done>;

inline Status firstFailure(const std::vector<Status>& outcomes) {
  for (const Status& outcome : outcomes) {
    if (!outcome) return outcome;
  }
  return Done{};
}

}  // namespace abacus

// Yields a Result's value, or leaves the function with its error. Use either as a whole statement
// or a whole initializer: clang 14 mishandles temporaries when a larger expression is left midway.
#define TRY(...) ABACUS_TRY_WITH(return, __VA_ARGS__)
#define CO_TRY(...) ABACUS_TRY_WITH(co_return, __VA_ARGS__)
#define ABACUS_TRY_WITH(leave, ...)       \
  ({                                      \
    auto tried = (__VA_ARGS__);           \
    if (!tried.ok()) leave tried.error(); \
    tried.take();                         \
  })
