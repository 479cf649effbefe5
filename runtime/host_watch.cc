#include "runtime/host_watch.h"

#include <map>

namespace abacus {

constexpr Duration kHostWatchPause = 250ms;
constexpr Duration kLeastHostWait = 1s;

HostWatch::Call::Call(HostWatch& watch, SessionId host, Caller connection)
    : host_(host), connection_(std::move(connection)), since_(watch.clock_.now()) {
  watch.calls_.append(*this);
  if (watch.tasks_.empty()) watch.tasks_.spawnUncharged(watch.watch());
}

Task<> HostWatch::watch() {
  while (calls_.inRing()) {
    co_await clock_.sleep(kHostWatchPause);
    std::map<SessionId, Caller> awaited;
    for (RingNode* node = &calls_.next(); node != &calls_; node = &node->next()) {
      const Call& call = static_cast<Call&>(*node);
      if (clock_.now() < call.since_ + kLeastHostWait) break;
      awaited[call.host_] = call.connection_;
    }
    for (const auto& [host, connection] : awaited) {
      if (!isThere_(host)) connection->close("the host has left the volume");
    }
  }
}

}  // namespace abacus
