#include <array>

#include "objects/cache/extent_map.h"
#include "tests/support/catch.h"
#include "tests/support/ranges.h"

namespace abacus {
namespace {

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

}  // namespace
}  // namespace abacus
