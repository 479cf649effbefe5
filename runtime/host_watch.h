#pragma once

#include <functional>

#include "rpc/task/task_group.h"
#include "rpc/wire/endpoint.h"
#include "runtime/ids.h"

namespace abacus {

// Ends the calls to a host that has left the volume, which is sooner than its connection would be
// found silent.
class HostWatch {
 public:
  // A call that is waiting for a host. It is watched for as long as this exists.
  class Call : public RingNode {
   public:
    Call(HostWatch& watch, SessionId host, Caller connection);

   private:
    friend class HostWatch;
    SessionId host_;
    Caller connection_;
    Instant since_;
  };

  // `isThere` is asked again and again about each host that keeps a call waiting.
  HostWatch(Clock& clock, std::function<bool(SessionId host)> isThere)
      : clock_(clock), isThere_(std::move(isThere)) {}

 private:
  Task<> watch();

  Clock& clock_;
  std::function<bool(SessionId)> isThere_;
  // Oldest first.
  RingNode calls_;
  TaskGroup tasks_;
};

}  // namespace abacus
