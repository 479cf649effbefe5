#include <array>
#include <map>

#include "objects/cache/extent_map.h"
#include "objects/catalog/lock_set.h"
#include "objects/metadata/entry_cache.h"
#include "rpc/environment.h"
#include "rpc/text.h"
#include "tests/support/catch.h"

// The in-memory structures, each against a model of one value per byte or name.
namespace abacus {
namespace {

Range someRange(Random& random, uint64_t limit) {
  const uint64_t offset = random.below(limit);
  return {offset, 1 + random.below(std::min<uint64_t>(limit - offset, 1 + random.below(limit)))};
}

TEST_CASE("an extent map and a range set agree with an array of bytes") {
  constexpr uint64_t kSize = 6000;
  SeededRandom random(1);
  ExtentMap map;
  RangeSet set;
  std::string model(kSize, '\0');
  for (int step = 0; step < 600; ++step) {
    const Range range = someRange(random, kSize);
    const auto fill = static_cast<char>(random.below(3) == 0 ? 0 : 1 + random.below(200));
    model.replace(range.offset, range.length, range.length, fill);
    if (fill == 0) {
      map.erase(range);
      set.remove(range);
    } else {
      map.assign(range.offset, Bytes::copyOf(std::string(range.length, fill)));
      set.add(range);
    }

    const Range asked = someRange(random, kSize);
    const std::string expected = model.substr(asked.offset, asked.length);
    REQUIRE(map.read(asked).toString() == expected);
    uint64_t missing = 0;
    for (const Range gap : map.gaps(asked)) missing += gap.length;
    REQUIRE(missing == static_cast<uint64_t>(std::count(expected.begin(), expected.end(), '\0')));
    REQUIRE(set.overlaps(asked) == (missing != asked.length));
    REQUIRE(set.bytes() == kSize - std::count(model.begin(), model.end(), '\0'));
  }
  map.evict({0, kSize}, UINT64_MAX, [](Range) { return false; });
  CHECK(map.memoryBytes() == 0);
}

TEST_CASE("range locks conflict, split and join as a lock per byte would") {
  constexpr uint64_t kSize = 24;
  SeededRandom random(2);
  LockSet locks;
  std::array<std::array<LockMode, kSize>, 3> model{};
  for (int step = 0; step < 3000; ++step) {
    const Range range = someRange(random, kSize);
    const uint64_t owner = random.below(model.size());
    const auto mode = static_cast<LockMode>(random.below(3));
    bool blocked = false;
    for (size_t other = 0; other < model.size(); ++other) {
      for (uint64_t at = range.offset; at < range.end() && other != owner; ++at) {
        const LockMode held = model[other][at];
        blocked |=
            std::min(held, mode) != LockMode::kUnlocked && std::max(held, mode) == LockMode::kWrite;
      }
    }
    const FileLock lock{{{}, owner}, LockFamily::kRange, mode, range.offset, range.end() - 1};
    REQUIRE((locks.blocker(lock) != nullptr) == blocked);
    if (blocked) continue;
    locks.apply(lock);
    std::fill_n(model[owner].begin() + range.offset, range.length, mode);

    size_t runs = 0;
    for (const auto& bytes : model) {
      for (size_t at = 0; at < kSize; ++at) {
        runs += bytes[at] != LockMode::kUnlocked && (at == 0 || bytes[at - 1] != bytes[at]) ? 1 : 0;
      }
    }
    REQUIRE(locks.locks().size() == runs);
  }
}

TEST_CASE("an entry cache says the truth or nothing, whatever listings and changes it has seen") {
  SeededRandom random(3);
  const auto someName = [&] { return concat(random.below(60)); };
  size_t answers = 0;
  for (int round = 0; round < 60; ++round) {
    std::map<std::string, InodeId> stored;
    for (int i = 0; i < 30; ++i) stored[someName()] = InodeId{random.next()};
    std::map<std::string, InodeId> current = stored;
    EntryCache cache;
    for (int step = 0; step < 30; ++step) {
      const std::string name = someName();
      if (const uint64_t action = random.below(4); action == 0) {
        current.erase(name);
        cache.set(name, std::nullopt, 1);
      } else if (action == 1) {
        cache.set(name, Entry{current[name] = InodeId{random.next()}}, 1);
      } else {
        catalog::Listing listing{.after = random.below(4) == 0 ? "" : name};
        auto at = stored.upper_bound(listing.after);
        for (; at != stored.end() && listing.entries.size() < 6; ++at) {
          listing.entries.push_back({at->first, {at->second}});
        }
        listing.reachesEnd = at == stored.end();
        if (listing.after == name && !stored.contains(name) && random.below(2) == 0)
          listing.only = name;
        cache.absorb(listing);
      }

      const std::string asked = someName();
      if (const std::optional<Entry>* found = cache.find(asked)) {
        REQUIRE(found->value_or(Entry{}).inode ==
                (current.contains(asked) ? current[asked] : InodeId{}));
      }
      const auto page = cache.page(asked, 4);
      if (!page) continue;
      ++answers;
      auto expected = current.upper_bound(asked);
      for (const NamedEntry& each : page->entries) REQUIRE(each.name == (expected++)->first);
      REQUIRE((expected == current.end() || (page->next && expected->first > *page->next)));
    }
  }
  CHECK(answers > 200);
}

}  // namespace
}  // namespace abacus
