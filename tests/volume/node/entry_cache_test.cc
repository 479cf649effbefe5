#include <map>

#include "rpc/task/environment.h"
#include "rpc/task/text.h"
#include "tests/support/catch.h"
#include "volume/node/entry_cache.h"

namespace abacus {
namespace {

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
