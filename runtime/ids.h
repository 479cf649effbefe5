#pragma once

#include <cstdint>

namespace abacus {

// One stay of one node in the volume. Never reused. Leases, locks and hosted objects end with it.
enum class SessionId : uint32_t {};

// Counts a stack's moves and rebuilds. Its objects answer only under the latest.
enum class Epoch : uint64_t {};

// Names a change asked of a hosted object, so that its outcome can be found if the host is lost.
// A slot serves one request at a time, which bounds what has to be remembered. Empty at home.
struct RequestId {
  SessionId session{};
  uint32_t slot = 0;
  uint64_t sequence = 0;

  bool empty() const { return sequence == 0; }
};

}  // namespace abacus
