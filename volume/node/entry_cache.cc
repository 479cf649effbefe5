#include "volume/node/entry_cache.h"

namespace abacus {
namespace {

// Well above the changes that can be uncommitted at once, so that trimming always frees some.
constexpr size_t kMostSlots = 49152;
constexpr size_t kSlotOverheadBytes = 112;
constexpr std::optional<Entry> kAbsent;

}  // namespace

const std::optional<Entry>* EntryCache::find(const std::string& name) const {
  const auto found = slots_.find(name);
  if (found != slots_.end()) return &found->second.entry;
  const bool covered =
      (run_ && run_->covers(name)) || (afterMissing_ && afterMissing_->covers(name));
  return covered ? &kAbsent : nullptr;
}

std::optional<EntryPage> EntryCache::page(const std::string& after, size_t most) const {
  if (!run_ || after < run_->after || (run_->last && after >= *run_->last)) return std::nullopt;
  EntryPage page{{}, run_->last};
  for (auto at = slots_.upper_bound(after); at != slots_.end(); ++at) {
    if (run_->last && at->first > *run_->last) break;
    if (!at->second.entry) continue;
    if (page.entries.size() == most) {
      page.next = page.entries.back().name;
      break;
    }
    page.entries.push_back({at->first, *at->second.entry});
  }
  return page;
}

std::vector<NamedEntry> EntryCache::around(const std::string& name, size_t most) const {
  std::vector<NamedEntry> found;
  auto at = slots_.upper_bound(name);
  // Removed names are passed over, but not without limit.
  for (size_t left = std::min(slots_.size(), 8 * most); left > 0 && found.size() < most;
       --left, ++at) {
    if (at == slots_.end()) at = slots_.begin();
    if (at->second.entry) found.push_back({at->first, *at->second.entry});
  }
  return found;
}

EntryCache::Slot& EntryCache::slot(const std::string& name, const std::optional<Entry>& initial) {
  const auto [at, added] = slots_.try_emplace(name, Slot{initial});
  if (added) bytes_ += kSlotOverheadBytes + name.size();
  return at->second;
}

void EntryCache::set(const std::string& name, std::optional<Entry> entry, uint64_t round) {
  slot(name, entry) = {entry, round};
}

void EntryCache::absorb(const catalog::Listing& listing) {
  for (const auto& [name, entry] : listing.entries) slot(name, entry);
  if (listing.only) slot(*listing.only, std::nullopt);
  if (listing.only && listing.after.empty()) return;
  if (!listing.reachesEnd && listing.entries.empty() && !listing.through) return;
  Run fetched{listing.after, std::nullopt};
  if (!listing.reachesEnd)
    fetched.last = listing.through ? *listing.through : listing.entries.back().name;
  if (listing.only) {
    afterMissing_ = std::move(fetched);
    return;
  }
  const bool joins = run_ && (!run_->last || fetched.after <= *run_->last) &&
                     (!fetched.last || run_->after <= *fetched.last);
  if (joins) {
    fetched.after = std::min(fetched.after, run_->after);
    fetched.last = fetched.last && run_->last ? std::max(fetched.last, run_->last) : std::nullopt;
  }
  run_ = std::move(fetched);
}

void EntryCache::trim(uint64_t durableRound) {
  if (slots_.size() <= kMostSlots) return;
  const auto forget = [&](bool presentToo) {
    std::erase_if(slots_, [&](const auto& each) {
      const bool spare = each.second.round <= durableRound && (presentToo || !each.second.entry);
      if (spare) bytes_ -= kSlotOverheadBytes + each.first.size();
      return spare;
    });
  };
  forget(false);
  if (slots_.size() <= kMostSlots * 3 / 4) return;
  forget(true);
  run_.reset();
  afterMissing_.reset();
}

}  // namespace abacus
