#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "volume/protocol/catalog.h"

namespace abacus {

struct EntryPage {
  std::vector<NamedEntry> entries;
  // The name to go on after, or nothing at the end of the directory.
  std::optional<std::string> next;
};

// What a node knows of one leased directory's entries: some single names, its own changes, and two
// runs of names that it knows in full: one from listing, and a short one after a missing name.
class EntryCache {
 public:
  // A new directory is known to be empty.
  void markComplete() { run_ = Run{"", std::nullopt}; }

  // Null if unknown, and otherwise the entry or its absence.
  const std::optional<Entry>* find(const std::string& name) const;
  // Up to `most` entries after `after`, or nothing if what comes next is unknown.
  std::optional<EntryPage> page(const std::string& after, size_t most) const;

  // Up to `most` known entries that follow `name`, going on from the start after the last.
  std::vector<NamedEntry> around(const std::string& name, size_t most) const;

  // A change of this node's, which the catalog has once `round` is durable.
  void set(const std::string& name, std::optional<Entry> entry, uint64_t round);
  // Adds a listing from the catalog. An entry that is already here is at least as new, and stays.
  void absorb(const catalog::Listing& listing);
  // If the cache has grown large, forgets the entries that the catalog can supply again.
  void trim(uint64_t durableRound);

  size_t memoryBytes() const { return bytes_; }

 private:
  struct Slot {
    std::optional<Entry> entry;
    uint64_t round = 0;
  };

  // The names after `after`, through `last` or without limit.
  struct Run {
    std::string after;
    std::optional<std::string> last;

    bool covers(const std::string& name) const { return name > after && (!last || name <= *last); }
  };

  Slot& slot(const std::string& name, const std::optional<Entry>& initial);

  std::map<std::string, Slot> slots_;
  std::optional<Run> run_;
  std::optional<Run> afterMissing_;
  size_t bytes_ = 0;
};

}  // namespace abacus
