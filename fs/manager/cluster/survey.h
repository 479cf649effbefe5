#pragma once

#include "fs/manager/cluster/sessions.h"
#include "volume/protocol/survey.h"

namespace abacus::survey {

// Asks every client where its objects run, on behalf of the one that wants to show them.
class Service {
 public:
  Service(Endpoint& endpoint, catalog::Sessions& sessions);

  Answer<Gather> handle(Caller caller, Gather request);

 private:
  Task<ClientReport> ask(SessionId session, Describe request, size_t mostBytes);

  catalog::Sessions& sessions_;
  Semaphore oneAtATime_;
};

}  // namespace abacus::survey
