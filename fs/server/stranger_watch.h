#pragma once

#include <optional>
#include <string>

#include "rpc/task/clock.h"
#include "rpc/task/text.h"
#include "volume/map.h"

namespace abacus {

// Notices that nodes of another volume keep calling at this server's address. That is all that a
// founder can see of the volume that it has displaced by starting on an empty directory.
class StrangerWatch {
 public:
  // True if this call makes the strangers a trouble.
  bool noteCall(Instant now, const std::string& from) {
    if (now >= quietAt_) {
      calls_ = 0;
      firstHost_ = from.substr(0, from.rfind(':'));
    }
    quietAt_ = now + kQuietTime;
    return ++calls_ == kLeastCalls;
  }

  std::optional<Problem> trouble(Instant now) const {
    if (calls_ < kLeastCalls || now >= quietAt_) return std::nullopt;
    return Problem{concat("it has founded a second volume at an address where nodes of another ",
                          "volume, such as ", firstHost_, ", look for their manager"),
                   "if it was started before its disk was mounted, stop it, mount the disk, and "
                   "start it again. If the new volume is meant, stop the other's nodes"};
  }

 private:
  // A command with the wrong credential calls once or twice. A node that has lost its manager calls
  // at least twice a second.
  static constexpr uint64_t kLeastCalls = 3;
  static constexpr Duration kQuietTime = 2s;

  uint64_t calls_ = 0;
  Instant quietAt_;
  std::string firstHost_;
};

}  // namespace abacus
