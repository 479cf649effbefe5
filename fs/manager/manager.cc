#include "fs/manager/manager.h"

namespace abacus {

Manager::Manager(Node& node, Index& index, const ManagerConfig& config)
    : node_(node),
      config_(config),
      office_(node.endpoint.environment()),
      catalog_(office_, index, config.diskId),
      upkeep_({office_, node.metadata, node.engine, index, catalog_.sessions(), catalog_.ledger()},
              config.rebuildAfter),
      survey_(office_, catalog_.sessions()),
      copies_(office_, index) {}

Status Manager::start() {
  TRY(catalog_.start(config_.rootUid, config_.rootGid));
  node_.endpoint.setRevoked(sessions().map().revoked);
  node_.endpoint.delegateTo(&office_);
  upkeep_.start();
  return Done{};
}

Manager::~Manager() {
  node_.endpoint.delegateTo(nullptr);
  upkeep_.stop();
  catalog_.stop();
  office_.stop();
}

}  // namespace abacus
