#pragma once

#include "fs/manager/catalog/lease_table.h"
#include "fs/manager/catalog/namespace.h"
#include "fs/manager/catalog/orphans.h"
#include "fs/manager/catalog/stripe_ledger.h"

namespace abacus::catalog {

class Quotas;

// The parts of the catalog that reading and changing the namespace takes.
struct Parts {
  Endpoint& endpoint;
  Index& index;
  Sessions& sessions;
  VersionTable& versions;
  Namespace& names;
  Authorizer& authorizer;
  StripeLedger& ledger;
  Orphans& orphans;
  LeaseTable& leases;
  Quotas& quotas;

  Clock& clock() const { return endpoint.environment().clock; }
};

}  // namespace abacus::catalog
