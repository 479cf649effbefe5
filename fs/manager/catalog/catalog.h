#pragma once

#include <memory>

#include "fs/manager/catalog/lock_service.h"
#include "fs/manager/catalog/namespace_service.h"
#include "fs/manager/catalog/quotas.h"
#include "fs/manager/cluster/registry.h"
#include "fs/manager/cluster/sessions.h"

namespace abacus::catalog {

// Nothing if the index holds no catalog. EPROTO if it is newer than this program.
Result<std::optional<uint32_t>> formatOf(Index& index);

// All that the manager serves, on one index.
class Catalog {
 public:
  Catalog(Endpoint& endpoint, Index& index, uint64_t diskId);

  // An empty index becomes a new volume of that format, whose root directory has this owner.
  Status start(uint32_t newFormat, uint32_t rootUid, uint32_t rootGid);
  void stop();

  Sessions& sessions() { return sessions_; }
  StripeLedger& ledger() { return ledger_; }
  const Parts& parts() const { return parts_; }

 private:
  Sessions sessions_;
  VersionTable versions_;
  Namespace names_;
  Registry registry_;
  Authorizer authorizer_;
  StripeLedger ledger_;
  Orphans orphans_;
  LeaseTable leases_;
  const Parts parts_;
  Quotas quotas_;
  NamespaceService namespace_;
  LockService locks_;
};

}  // namespace abacus::catalog
