#include "fs/fuse/rename_watch.h"

#include <algorithm>

namespace abacus::fuse {
namespace {

constexpr size_t kMostSightings = 256;
// More than can be made in the time that one lasts.
constexpr size_t kMostPromises = 8192;

size_t hashOfName(InodeId parent, const std::string& name) {
  return std::hash<std::string>()(name) ^ std::hash<InodeId>()(parent);
}

}  // namespace

RenameWatch::RenameWatch(const Clock& clock)
    : clock_(clock), promises_(kMostPromises), leaseEnds_(kMostPromises) {}

RenameWatch::Sighting RenameWatch::take(std::deque<Sighting>& sightings, pid_t thread,
                                        Instant now) {
  while (!sightings.empty() &&
         (sightings.size() > kMostSightings || sightings.front().at + kSightingTime < now)) {
    sightings.pop_front();
  }
  const auto found = std::find_if(sightings.begin(), sightings.end(),
                                  [thread](const Sighting& each) { return each.thread == thread; });
  if (found == sightings.end()) return {};
  const Sighting taken = *found;
  sightings.erase(found);
  return taken;
}

RenameWatch::Lookup RenameWatch::begin(pid_t thread, InodeId parent, const std::string& name) {
  const Instant now = clock_.now();
  const size_t hash = hashOfName(parent, name);
  const Sighting refused = take(refused_, thread, now);
  return {{thread, hash, {}, now}, take(sightings_, thread, now), refused.name == hash};
}

bool RenameWatch::overtaken(const Lookup& lookup, const Result<directory::Found>& found) {
  // A file with several links may well have both names.
  if (!found || (found->record.links != 1 && !found->record.isDirectory())) return false;
  const Sighting sighting{lookup.asked.thread, lookup.asked.name, found->inode, clock_.now()};
  sightings_.push_back(sighting);
  if (lookup.repeated) return true;
  if (lookup.previous.inode == sighting.inode && lookup.previous.name != sighting.name) return true;
  // No other mount could rename it while this one had the directory's lease.
  const Promise* promise = promises_.find(sighting.inode);
  if (promise == nullptr || promise->name == sighting.name) return false;
  const Instant* leaseEnd = leaseEnds_.find(promise->parent);
  return leaseEnd != nullptr && lookup.asked.at <= std::min(*leaseEnd, promise->at + kSightingTime);
}

void RenameWatch::noteRefused(const Lookup& lookup) {
  if (!lookup.repeated)
    refused_.push_back({lookup.asked.thread, lookup.asked.name, {}, clock_.now()});
}

void RenameWatch::noteWalk(pid_t thread) { take(refused_, thread, clock_.now()); }

void RenameWatch::notePromise(InodeId parent, const std::string& name, InodeId inode) {
  promises_[inode] = {parent, hashOfName(parent, name), clock_.now()};
}

void RenameWatch::noteLeaseEnded(InodeId directory) { leaseEnds_[directory] = clock_.now(); }

void RenameWatch::noteGone(InodeId parent, const std::string& name) {
  const size_t gone = hashOfName(parent, name);
  std::erase_if(sightings_, [gone](const Sighting& each) { return each.name == gone; });
}

}  // namespace abacus::fuse
