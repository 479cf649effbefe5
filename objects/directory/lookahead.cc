#include "objects/directory/lookahead.h"

#include <algorithm>

namespace abacus::directory {
namespace {

// A directory listed within this time of its parent is part of a walk.
constexpr Duration kWalkMemory = 2s;
// How many directories a walk fetches ahead, from among how many entries.
constexpr size_t kListingsAhead = 8;
constexpr size_t kEntriesSearched = 64;
constexpr uint32_t kLeastMisses = 2;
constexpr size_t kSiblingsPerMiss = 64;
constexpr size_t kMostSiblings = 256;

}  // namespace

bool Lookahead::justListed(InodeId directory) const {
  const std::shared_ptr<LeasedInode> inode = metadata_.known(directory);
  return inode && metadata_.session().clock().now() < inode->hints.listedAt + kWalkMemory;
}

// A program that has looked up several uncached children of a directory is likely to do the same in
// a small directory below it, so that one is fetched whole.
void Lookahead::before(const Lookup& request) {
  fetchSiblings(request.parent, request.name, Lease::kShared, kLeastMisses);
  const std::shared_ptr<LeasedInode> self = metadata_.leased(request.parent, Lease::kShared);
  if (!self || self->record.entries > kSiblingsPerMiss ||
      self->entries.find(request.name) != nullptr) {
    return;
  }
  const std::shared_ptr<LeasedInode> parent = metadata_.known(self->record.parent);
  if (!parent || parent->hints.childMisses < kLeastMisses) return;
  self->hints.childMisses = kLeastMisses;
  metadata_.prefetcher().prefetchListing(self->id, Lease::kShared);
}

// A program that has just listed a directory, and removes its entries in order, is emptying it, so
// the next entries are leased for it.
void Lookahead::before(const Remove& request) {
  const std::shared_ptr<LeasedInode> parent = metadata_.leased(request.parent, Lease::kShared);
  if (!parent) return;
  const auto next =
      justListed(parent->id) ? parent->entries.page(parent->hints.removedTo, 1) : std::nullopt;
  const bool emptying = next && !next->entries.empty() && next->entries[0].name == request.name;
  fetchSiblings(request.parent, request.name, Lease::kExclusive, emptying ? 1 : kLeastMisses);
  if (!emptying) return;
  parent->hints.listedAt = metadata_.session().clock().now();
  parent->hints.removedTo = request.name;
  if (request.directory) {
    fetchListings(parent->entries.around(request.name, kEntriesSearched), Lease::kExclusive);
  }
}

void Lookahead::beforeListing(const List& request) {
  const std::shared_ptr<LeasedInode> self = metadata_.leased(request.directory, Lease::kShared);
  if (!self || !request.after.empty() || !justListed(self->record.parent)) return;
  const auto parent = metadata_.leased(self->record.parent, Lease::kShared);
  if (!parent || parent == self) return;
  parent->hints.listedAt = metadata_.session().clock().now();
  // An inode does not record its name. A walk goes in order, so this directory's entry is sought
  // just after that of the one listed before.
  std::vector<NamedEntry> next = parent->entries.around(parent->hints.walkedTo, kEntriesSearched);
  const auto isSelf = [&](const NamedEntry& each) { return each.entry.inode == self->id; };
  auto found = std::find_if(next.begin(), next.end(), isSelf);
  if (found == next.end()) {
    next = parent->entries.around(parent->hints.walkedTo, kListedAtOnce);
    found = std::find_if(next.begin(), next.end(), isSelf);
  }
  if (found == next.end()) return;
  parent->hints.walkedTo = found->name;
  next.erase(next.begin(), found + 1);
  fetchListings(next, Lease::kShared);
}

void Lookahead::afterListing(const List& request, const Page& page) {
  const std::shared_ptr<LeasedInode> self = metadata_.known(request.directory);
  if (!self || !request.after.empty()) return;
  if (page.parent != self->id && justListed(page.parent)) {
    fetchListings(page.entries, Lease::kShared);
  }
  self->hints.listedAt = metadata_.session().clock().now();
  self->hints.removedTo.clear();
}

void Lookahead::fetchListings(const std::vector<NamedEntry>& entries, Lease lease) {
  size_t count = 0;
  for (auto each = entries.begin(); each != entries.end() && count < kListingsAhead; ++each) {
    if (!S_ISDIR(each->entry.type)) continue;
    metadata_.prefetcher().prefetchListing(each->entry.inode, lease);
    ++count;
  }
}

// If the child `name` is not leased, leases its neighbours in the directory too, and more of them
// with each such miss.
void Lookahead::fetchSiblings(InodeId directory, const std::string& name, Lease lease,
                              uint32_t leastMisses) {
  const std::shared_ptr<LeasedInode> parent = metadata_.leased(directory, Lease::kShared);
  const std::optional<Entry>* entry = parent ? parent->entries.find(name) : nullptr;
  if (entry == nullptr || !*entry || metadata_.leased((*entry)->inode, lease)) return;
  // A large directory is fetched ahead only where it has been listed, since lookups at random would
  // gain nothing.
  if (++parent->hints.childMisses < leastMisses ||
      (parent->record.entries > kListedAtOnce && !parent->entries.page(name, 1))) {
    return;
  }
  catalog::Prefetch siblings{{(*entry)->inode}, lease, true};
  const size_t most = std::min(kSiblingsPerMiss * parent->hints.childMisses, kMostSiblings);
  for (const NamedEntry& each : parent->entries.around(name, most)) {
    if (each.name != name) siblings.inodes.push_back(each.entry.inode);
  }
  prefetches_.spawn(metadata_.prefetcher().prefetch(std::move(siblings), 0s));
}

}  // namespace abacus::directory
