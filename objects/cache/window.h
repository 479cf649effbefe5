#pragma once

#include <cstdint>
#include <functional>

#include "rpc/task/task.h"
#include "rpc/task/wait.h"

namespace abacus::cache {

// A transfer that has taken this long is waiting for a server, and is no longer using the link.
constexpr Duration kStallTime = 2s;

// Limits the bytes that are in flight, first come first served. A transfer stops counting after
// kStallTime, so that one whose servers do not answer cannot keep out the others.
class Window {
 public:
  // One transfer's place in the window, until it is destroyed. Must not outlive the window.
  class Place : private RingNode {
   public:
    Place() = default;
    ~Place() {
      if (inRing()) window_->leave(*this);
    }

   private:
    friend class Window;

    Window* window_ = nullptr;
    uint64_t bytes_ = 0;
    Instant since_;
  };

  // `limitBytes` is asked whenever a transfer may be let in. One always fits, however large.
  Window(Clock& clock, std::function<uint64_t()> limitBytes)
      : clock_(clock), limitBytes_(std::move(limitBytes)) {}

  Task<> enter(Place& place, uint64_t bytes);
  // Whether nothing is waiting, and nothing that still counts is in flight.
  bool idle();

 private:
  void leave(Place& place);
  void dropStalled();
  Place& oldest() const { return static_cast<Place&>(places_.next()); }

  Clock& clock_;
  std::function<uint64_t()> limitBytes_;
  Semaphore turn_;
  RingNode places_;
  uint64_t usedBytes_ = 0;
  WaitList left_;
};

}  // namespace abacus::cache
