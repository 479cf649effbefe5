#include "objects/nearby/disk_cache.h"

#include "tests/sim/world.h"
#include "tests/support/catch.h"

namespace abacus::nearby {
namespace {

constexpr uint64_t kUnit = kDefaultUnitBytes;

// What a version of a stripe holds: noise up to some point, and then a hole.
Piece samplePiece(uint64_t stripe, uint64_t version, Range range, uint64_t filled = UINT64_MAX) {
  const uint64_t end = std::clamp(filled, range.offset, range.end());
  Bytes data = Bytes::allocate(end - range.offset);
  for (uint64_t at = 0; at < data.size(); at += 512) {
    const uint64_t word = SeededRandom(stripe << 40 | version << 24 | (range.offset + at)).next();
    std::memset(data.writable() + at, static_cast<int>(word % 255 + 1),
                std::min<uint64_t>(512, data.size() - at));
  }
  return {{{InodeId{7}, 1, stripe}, {version, SessionId{1}}, range}, data};
}

struct CacheRig {
  explicit CacheRig(uint64_t size = 16 * kMiB, uint64_t seed = 1) : world(seed), sizeBytes(size) {
    reopen();
  }

  void reopen() {
    cache.reset();
    cache = world.run(DiskCache::open(machine.environment(), disk, "/cache", sizeBytes)).take();
  }
  void remount() {
    world.run(cache->finish());
    reopen();
  }
  void keep(uint64_t first, uint64_t count) {
    for (uint64_t stripe = first; stripe < first + count; ++stripe)
      (void)world.run(cache->keepNow(samplePiece(stripe, 1, {0, kUnit})));
  }
  // How many of those stripes it gives whole, all of which must be right.
  uint64_t hits(uint64_t first, uint64_t count) {
    uint64_t found = 0;
    for (uint64_t stripe = first; stripe < first + count; ++stripe) {
      const Piece expected = samplePiece(stripe, 1, {0, kUnit});
      const std::optional<Piece> piece = joined(expected.id, world.run(cache->read(expected.id)));
      if (piece) REQUIRE((piece->data.toString() == expected.data.toString()));
      found += piece ? 1 : 0;
    }
    return found;
  }
  bool complainsOf(std::string_view words) const {
    const std::vector<Problem> problems = cache->problems();
    return std::any_of(problems.begin(), problems.end(), [&](const Problem& each) {
      return each.cause.find(words) != std::string::npos &&
             each.cause.find("/cache") != std::string::npos && !each.cure.empty();
    });
  }
  void overwrite(const std::string& name, uint64_t offset, std::string_view bytes) {
    REQUIRE(world.run(disk.openFile(name).take()->write(offset, Bytes::copyOf(bytes))));
  }

  sim::World world;
  sim::Machine& machine = world.machine("client");
  sim::SimDisk& disk = machine.disk;
  uint64_t sizeBytes;
  std::unique_ptr<DiskCache> cache;
};

TEST_CASE("a disk cache gives only what it was given, through kills, power cuts and damage") {
  uint64_t hitBytes = 0;
  for (uint64_t seed = 0; seed < 12; ++seed) {
    CAPTURE(seed);
    CacheRig rig(2 * kMiB, seed);
    Random& random = rig.world.random;
    for (int step = 0; step < 400; ++step) {
      const uint64_t stripe = random.below(12);
      const uint64_t version = 1 + random.below(2);
      const uint64_t first = random.below(32);
      const Range range{first * kBlockBytes, (1 + random.below(32 - first)) * kBlockBytes};
      const uint64_t filled = stripe * 12'345;
      const Piece piece = samplePiece(stripe, version, range, filled);
      const uint64_t choice = random.below(60);
      if (choice == 0) rig.cache.reset();
      if (choice == 0) rig.disk.crash();
      if (choice <= 1) rig.reopen();
      if (choice == 2) rig.disk.flipFileBit();
      if (choice == 3) rig.world.runFor(1500ms);
      if (choice > 3 && choice < 30) rig.cache->keep(piece);
      for (const Piece& found : rig.world.run(rig.cache->read(piece.id))) {
        REQUIRE(piece.id.covers(found.id));
        const Piece expected = samplePiece(stripe, version, found.id.range, filled);
        REQUIRE((found.data.toString() == expected.data.toString()));
        hitBytes += found.data.size();
      }
      REQUIRE(rig.disk.usedBytes() <= rig.sizeBytes);
    }
  }
  CHECK(hitBytes > 4 * kMiB);
}

TEST_CASE(
    "a disk cache keeps what fits across a remount, and all but the last second across a kill") {
  CacheRig rig;
  rig.keep(0, 40);
  rig.remount();
  CHECK(rig.hits(0, 40) == 40);
  rig.keep(40, 10);
  rig.world.runFor(1100ms);
  rig.reopen();
  CHECK(rig.hits(0, 50) == 50);
  CHECK(rig.cache->problems().empty());
  CHECK(rig.cache->usedBytes() >= 50 * kUnit);

  rig.sizeBytes *= 2;
  rig.remount();
  CHECK(rig.hits(0, 50) == 0);
  CHECK(rig.disk.usedBytes() < kUnit);
}

TEST_CASE("a scan of ten times a disk cache's size leaves its working set, also after a remount") {
  CacheRig rig;
  rig.keep(0, 36);
  REQUIRE(rig.hits(0, 36) == 36);
  rig.remount();
  rig.keep(1000, 640);
  CHECK(rig.hits(0, 36) == 36);
  CHECK(rig.disk.usedBytes() <= rig.sizeBytes);

  // A new working set does take its place.
  for (int pass = 0; pass < 4; ++pass) {
    for (uint64_t stripe = 5000; stripe < 5040; stripe += 8) {
      if (rig.hits(stripe, 8) != 8) rig.keep(stripe, 8);
      rig.hits(stripe, 8);
    }
  }
  CHECK(rig.hits(5000, 40) == 40);
}

TEST_CASE(
    "a disk cache leaves a tenth of its disk free, and gives space back when others need it") {
  CacheRig rig;
  rig.disk.capacityBytes = 10 * kMiB;
  rig.keep(0, 100);
  CHECK(rig.disk.space().freeBytes >= kMiB - 256 * kKiB);
  CHECK(rig.hits(90, 10) == 10);
  CHECK(rig.complainsOf("nearly full"));

  rig.overwrite("another program's", 0, std::string(rig.disk.space().freeBytes - 64 * kKiB, 'x'));
  rig.world.runFor(3s);
  CHECK(rig.disk.space().freeBytes >= kMiB);
}

TEST_CASE("a frozen disk cache costs one pause, is named, and is used again when it thaws") {
  CacheRig rig;
  rig.keep(0, 8);
  rig.disk.setFrozen(true);
  const Instant began = rig.world.now();
  CHECK(rig.hits(0, 8) == 0);
  rig.keep(8, 8);
  CHECK(rig.world.now() - began <= 2s);
  CHECK(rig.complainsOf("does not answer"));
  rig.disk.setFrozen(false);
  rig.world.runFor(61s);
  CHECK(rig.hits(0, 8) == 8);
  CHECK(rig.cache->problems().empty());
}

TEST_CASE("damage to a disk cache is named, and a newer format is refused") {
  CacheRig rig;
  rig.keep(0, 2);
  rig.overwrite("data", 5000, "damage");
  CHECK(rig.hits(0, 2) == 1);
  CHECK(rig.complainsOf("damaged"));

  rig.remount();
  rig.overwrite("index", 3, "damage");
  rig.reopen();
  CHECK(rig.complainsOf("was damaged, and has started empty"));
  CHECK(rig.hits(0, 2) == 0);

  rig.cache.reset();
  rig.overwrite("index", 8, std::string_view("\x02\0\0\0\xFD\xFF\xFF\xFF", 8));
  const auto newer =
      rig.world.run(DiskCache::open(rig.machine.environment(), rig.disk, "/cache", rig.sizeBytes));
  REQUIRE(newer.code() == ENOTSUP);
  CHECK(newer.error().message.find("has format 2") != std::string::npos);
}

TEST_CASE("every size of disk cache has a geometry that its slots can name, within that size") {
  for (uint64_t size = kMiB; size <= kMostCacheBytes; size += size / 3 + 4097) {
    for (const uint64_t each : {size, std::bit_floor(size)}) {
      CAPTURE(each);
      const Geometry geometry(each);
      REQUIRE(geometry.segments <= Geometry::kMostSegments);
      REQUIRE(geometry.segments * Geometry::kSegmentRecordBytes <=
              geometry.tablePages * Geometry::kPageBytes);
      const uint64_t dataBytes = geometry.segments * geometry.segmentBytes;
      REQUIRE(dataBytes + geometry.bucketAt(geometry.buckets) <= each);
      REQUIRE((each < kLeastCacheBytes || dataBytes >= each / 100 * 97));
    }
  }
}

}  // namespace
}  // namespace abacus::nearby
