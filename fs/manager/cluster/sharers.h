#pragma once

#include <map>

#include "fs/manager/cluster/sessions.h"
#include "volume/protocol/copies.h"

namespace abacus::sharers {

// Introduces the trusted clients that share their caches to each other. It keeps them in memory
// only, since each asks again every few seconds.
class Service {
 public:
  Service(Endpoint& endpoint, catalog::Sessions& sessions);

  Result<Meet::Reply> handle(const Caller& caller, Meet request);

 private:
  catalog::Sessions& sessions_;
  std::map<SessionId, std::string> addresses_;
};

}  // namespace abacus::sharers
