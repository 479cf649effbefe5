#include "objects/cache/window.h"

namespace abacus::cache {

Task<> Window::enter(Place& place, uint64_t bytes) {
  const auto turn = co_await turn_.acquire();
  while (places_.inRing() && usedBytes_ + bytes > limitBytes_()) {
    const Instant stallsAt = oldest().since_ + kStallTime;
    co_await left_.waitUntil(clock_, stallsAt);
    dropStalled();
  }
  place.window_ = this;
  place.bytes_ = bytes;
  place.since_ = clock_.now();
  places_.append(place);
  usedBytes_ += bytes;
}

bool Window::idle() {
  dropStalled();
  return !places_.inRing() && turn_.idle();
}

void Window::leave(Place& place) {
  place.leaveRing();
  usedBytes_ -= place.bytes_;
  left_.wakeAll();
}

void Window::dropStalled() {
  while (places_.inRing() && clock_.now() >= oldest().since_ + kStallTime) leave(oldest());
}

}  // namespace abacus::cache
