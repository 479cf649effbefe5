#include "volume/sharing.h"

#include "rpc/task/environment.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

constexpr uint64_t kModelledStripes = 40;

Layout plainLayout(uint64_t inode) {
  return {.content = {InodeId{inode}, inode},
          .dataUnits = 2,
          .parityUnits = 1,
          .unitBytes = kDefaultUnitBytes,
          .group = GroupId{1}};
}

// Where each stripe is read from.
std::vector<std::pair<ContentId, GroupId>> sourcesOf(const Layout& layout) {
  std::vector<std::pair<ContentId, GroupId>> sources;
  for (uint64_t stripe = 0; stripe < kModelledStripes; ++stripe)
    sources.emplace_back(contentOf(layout, stripe), groupOf(layout, stripe));
  return sources;
}

TEST_CASE("freezing, thawing, sharing and unsharing move only the stripes that they name") {
  for (uint64_t seed = 0; seed < 100; ++seed) {
    CAPTURE(seed);
    SeededRandom random(seed);
    std::array files{plainLayout(1), plainLayout(2)};
    const uint64_t size = kModelledStripes * files[0].stripeBytes() - 1;
    for (Layout& file : files)
      respan(file, {random.below(kModelledStripes)}, 3, {GroupId{2}, GroupId{3}});
    for (uint64_t generation = 10; generation < 40; ++generation) {
      const size_t which = random.below(2);
      Layout& file = files.at(which);
      Layout& other = files.at(1 - which);
      const uint64_t first = random.below(kModelledStripes);
      const Stripes stripes{first, first + 1 + random.below(kModelledStripes - first)};
      auto expected = sourcesOf(file);
      file = frozen(file, size);
      REQUIRE(sourcesOf(file) == expected);
      REQUIRE(frozen(file, size) == file);
      if (random.below(3) == 0) {
        other = frozen(other, size);
        shareStripes(file, other, stripes);
        for (uint64_t stripe = stripes.first; stripe < stripes.end; ++stripe)
          expected[stripe] = sourcesOf(other)[stripe];
      } else {
        thaw(file, generation);
        unshare(file, stripes);
        for (uint64_t stripe = stripes.first; stripe < stripes.end; ++stripe)
          expected[stripe].first = {file.content.inode, generation};
      }
      REQUIRE(sourcesOf(file) == expected);
      REQUIRE(validate(file).ok());
      REQUIRE(sourcesOf(narrowed(file, stripes))[first] == expected[first]);
    }
  }
}

TEST_CASE("a frozen layout has no stripe past the end of its file, and owns no generation") {
  const Layout layout = frozen(plainLayout(1), 512 * kKiB + 1);
  CHECK(layout.shared == std::vector<ContentPart>{{InodeId{1}, 1, 0, 2}});
  CHECK(contentOf(layout, 2).generation == kNoGeneration);
  CHECK(!ownsGeneration(layout, 1));
  CHECK(!haveCommonGeneration(layout, layout));
  CHECK(frozen(plainLayout(1), 0).shared.empty());
}

TEST_CASE("a layout with too many pieces joins the two that are cheapest to copy") {
  Layout layout = plainLayout(1);
  // Runs of three stripes, but for one, with a stripe of the file's own between them.
  for (uint64_t run = 0; run < kUsualMostPieces / 2; ++run)
    layout.shared.push_back({InodeId{2}, 2, 4 * run, 4 * run + (run == 7 ? 1 : 3)});
  CHECK(!stripesToJoin(layout));
  unshare(layout, {41, 42});
  const std::optional<Stripes> joined = stripesToJoin(layout);
  REQUIRE(joined);
  CHECK(joined->first == 28);
  CHECK(joined->end == 29);
  unshare(layout, *joined);
  CHECK(!stripesToJoin(layout));
}

TEST_CASE("shared runs that overlap, are empty or are in no group make a layout malformed") {
  Layout layout = plainLayout(1);
  layout.shared = {{InodeId{2}, 2, 0, 2}, {InodeId{2}, 3, 1, 4}};
  CHECK(validate(layout).code() == EINVAL);
  layout.shared = {{InodeId{2}, 2, 3, 3}};
  CHECK(validate(layout).code() == EINVAL);
  layout.shared = {{InodeId{2}, 2, 3, 4}};
  CHECK(validate(layout).ok());
  layout.group = {};
  layout.servers = {ServerId{1}, ServerId{2}, ServerId{3}};
  CHECK(validate(layout).code() == EINVAL);
}

}  // namespace
}  // namespace abacus
