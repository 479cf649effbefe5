#include "volume/node/lease_prefetcher.h"

namespace abacus {
namespace {

constexpr size_t kMostListingsOnTheirWay = 32;
// A request that insists stays unanswered for as long as another node cannot store some file's
// data. Each listing of that file's directory adds one, and they must not crowd out other requests.
constexpr size_t kMostInsisting = kMaxCallsInFlight / 8;

}  // namespace

void LeasePrefetcher::prefetchListing(InodeId directory, Lease lease) {
  const std::shared_ptr<LeasedInode> inode = inodes_.find(directory);
  if (inode && (inode->recalled() || (inode->lease >= lease && inode->entries.page("", 1)))) return;
  if (session_.valid() && listingsOnTheirWay_.size() < kMostListingsOnTheirWay &&
      listingsOnTheirWay_.insert(directory).second) {
    tasks_.spawnUncharged(fetchListing(directory, lease));
  }
}

Task<> LeasePrefetcher::fetchListing(InodeId directory, Lease lease) {
  const catalog::Acquire request{directory, lease, "", true, lease};
  (void)co_await leases_.ask(request);
  listingsOnTheirWay_.erase(directory);
}

Task<> LeasePrefetcher::prefetch(catalog::Prefetch request, Duration patience) {
  std::erase_if(request.inodes, [&](InodeId id) {
    const auto inode = inodes_.find(id);
    return inode && inode->lease >= request.lease;
  });
  if (request.inodes.empty() || !session_.valid() || session_.identity().restricted()) co_return;
  const auto done = std::make_shared<WaitList>();
  tasks_.spawn(prefetchInBackground(std::move(request), done));
  if (patience > 0s) co_await done->waitFor(session_.clock(), patience);
}

Task<> LeasePrefetcher::prefetchInBackground(catalog::Prefetch request,
                                             std::shared_ptr<WaitList> done) {
  request.insist = request.insist && insisting_ < kMostInsisting;
  const size_t counted = request.insist ? 1 : 0;
  insisting_ += counted;
  co_await leases_.ask(std::move(request));
  insisting_ -= counted;
  done->wakeAll();
}

}  // namespace abacus
