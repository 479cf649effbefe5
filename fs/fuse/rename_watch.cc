#include "fs/fuse/rename_watch.h"

#include <algorithm>

namespace abacus::fuse {
namespace {

constexpr size_t kMostSightings = 256;

}  // namespace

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

bool RenameWatch::overtaken(const Lookup& lookup, const Result<directory::Found>& found,
                            KernelCache& cache) {
  // A file with several links may well have both names.
  if (!found || (found->record.links != 1 && !found->record.isDirectory())) return false;
  const Sighting sighting{lookup.asked.thread, lookup.asked.name, found->inode, clock_.now()};
  sightings_.push_back(sighting);
  if (lookup.repeated) return true;
  if (lookup.previous.inode == sighting.inode && lookup.previous.name != sighting.name) return true;
  return cache.mayHoldUnderLostName(sighting.inode, sighting.name, lookup.asked.at);
}

void RenameWatch::noteRefused(const Lookup& lookup) {
  if (!lookup.repeated)
    refused_.push_back({lookup.asked.thread, lookup.asked.name, {}, clock_.now()});
}

void RenameWatch::noteWalk(pid_t thread) { take(refused_, thread, clock_.now()); }

void RenameWatch::noteGone(InodeId parent, const std::string& name) {
  const size_t gone = hashOfName(parent, name);
  std::erase_if(sightings_, [gone](const Sighting& each) { return each.name == gone; });
}

}  // namespace abacus::fuse
