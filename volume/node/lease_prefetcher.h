#pragma once

#include <memory>
#include <set>

#include "volume/node/leases.h"

namespace abacus {

// Asks in the background for leases that the node is likely to need, and skips those that it has.
class LeasePrefetcher {
 public:
  LeasePrefetcher(ManagerSession& session, const InodeCache& inodes, Leases& leases)
      : session_(session), inodes_(inodes), leases_(leases) {}

  void stop() { tasks_.cancel(); }

  // Waits no longer than `patience` for the leases.
  Task<> prefetch(catalog::Prefetch request, Duration patience);
  // Starts fetching the first page of a directory, with that lease on it and on its entries.
  void prefetchListing(InodeId directory, Lease lease);

 private:
  Task<> prefetchInBackground(catalog::Prefetch request, std::shared_ptr<WaitList> done);
  Task<> fetchListing(InodeId directory, Lease lease);

  ManagerSession& session_;
  const InodeCache& inodes_;
  Leases& leases_;
  std::set<InodeId> listingsOnTheirWay_;
  size_t insisting_ = 0;
  TaskGroup tasks_;
};

}  // namespace abacus
