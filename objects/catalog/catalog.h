#pragma once

#include <memory>

#include "objects/catalog/lock_service.h"
#include "objects/catalog/namespace_service.h"
#include "objects/catalog/sessions.h"
#include "objects/catalog/stripe_ledger.h"

namespace abacus::catalog {

constexpr uint32_t kFormatVersion = 1;

// All that the manager serves, on one index.
class Catalog {
 public:
  Catalog(Endpoint& endpoint, std::unique_ptr<Index> index, uint64_t diskId);

  // An empty index becomes a new volume, whose root directory has this owner.
  Status start(uint32_t rootUid, uint32_t rootGid);
  void stop();

  Index& index() const { return *index_; }
  Sessions& sessions() { return sessions_; }
  StripeLedger& ledger() { return ledger_; }

 private:
  Clock& clock_;
  std::unique_ptr<Index> index_;
  Sessions sessions_;
  StripeLedger ledger_;
  NamespaceService namespace_;
  LockService locks_;
};

}  // namespace abacus::catalog
