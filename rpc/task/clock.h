#pragma once

#include <chrono>
#include <cstdint>
#include <map>

#include "rpc/task/task.h"

namespace abacus {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
using namespace std::chrono_literals;

constexpr Instant kNever = Instant::max();

inline double seconds(Duration duration) { return static_cast<double>(duration.count()) / 1e9; }
inline Duration durationOf(double seconds) { return Duration(static_cast<int64_t>(seconds * 1e9)); }

class Waiter;

// The waiters that have a deadline. Whoever drives the thread's loop fires them.
class Timers {
 public:
  Instant next() const { return due_.empty() ? kNever : due_.begin()->first; }
  void fire(Instant now);

 private:
  friend class Waiter;
  std::multimap<Instant, Waiter*> due_;
};

class Clock {
 public:
  virtual ~Clock() = default;

  // Never goes back, and goes on while the machine is suspended. Only differences between one
  // node's readings mean anything.
  virtual Instant now() const = 0;
  // Nanoseconds since 1970. May jump either way.
  virtual int64_t wallNs() const = 0;
  virtual Timers& timers() = 0;

  Task<> sleep(Duration duration);
};

}  // namespace abacus
