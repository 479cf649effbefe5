#pragma once

#include "objects/directory/protocol.h"
#include "volume/node/metadata.h"

namespace abacus::directory {

// Guesses from one directory's operations which leases its node will want next, and asks for them
// in the background. Programs go through a directory in the order of its listing, and through a
// tree one directory after another.
class Lookahead {
 public:
  explicit Lookahead(Metadata& metadata) : metadata_(metadata) {}

  void before(const Lookup& request);
  void before(const Remove& request);
  void beforeListing(const List& request);
  void afterListing(const List& request, const Page& page);

 private:
  bool justListed(InodeId directory) const;
  void fetchSiblings(InodeId directory, const std::string& name, Lease lease, uint32_t leastMisses);
  void fetchListings(const std::vector<NamedEntry>& entries, Lease lease);

  Metadata& metadata_;
  TaskGroup prefetches_;
};

}  // namespace abacus::directory
