#pragma once

#include "fs/node.h"
#include "fs/server.h"
#include "fs/survey.h"
#include "objects/catalog/catalog.h"
#include "objects/replica/copy_service.h"
#include "objects/upkeep/upkeep.h"

namespace abacus {

// All that a server does only while it is the manager. Destroying it hangs up on every session.
class Manager {
 public:
  Manager(Node& node, Index& index, const ServerConfig& config);
  Manager(const Manager&) = delete;
  ~Manager();

  Status start();
  void stopUpkeep() { upkeep_.stop(); }
  catalog::Sessions& sessions() { return catalog_.sessions(); }

 private:
  Node& node_;
  const ServerConfig& config_;
  Endpoint office_;
  catalog::Catalog catalog_;
  upkeep::Upkeep upkeep_;
  survey::Service survey_;
  replica::CopyService copies_;
};

}  // namespace abacus
