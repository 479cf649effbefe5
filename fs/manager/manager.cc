#include "fs/manager/manager.h"

namespace abacus {

Manager::Manager(Node& node, Index& index, const ManagerConfig& config)
    : node_(node),
      config_(config),
      endpoint_(node.endpoint.environment()),
      catalog_(endpoint_, index, config.diskId),
      versions_(catalog_.parts()),
      upkeep_({endpoint_, node.metadata, node.engine, index, catalog_.sessions(), catalog_.ledger(),
               catalog_.parts().names, catalog_.parts().versions},
              config.rebuildAfter, config.groupsPerDisk),
      survey_(endpoint_, catalog_.sessions()),
      sharers_(endpoint_, catalog_.sessions()),
      copies_(endpoint_, index) {}

Status Manager::start() {
  TRY(catalog_.start(config_.format, config_.rootUid, config_.rootGid));
  node_.endpoint.setRevoked(sessions().map().revoked);
  node_.endpoint.delegateTo(&endpoint_);
  versions_.start();
  upkeep_.start();
  return Done{};
}

Manager::~Manager() {
  node_.endpoint.delegateTo(nullptr);
  upkeep_.stop();
  versions_.stop();
  catalog_.stop();
  endpoint_.stop();
}

}  // namespace abacus
