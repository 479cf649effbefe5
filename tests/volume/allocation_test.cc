#include "volume/allocation.h"

#include <set>

#include "tests/fs/volume_rig.h"

namespace abacus {
namespace {

constexpr uint64_t kBlock = kFileBlockBytes;

TEST_CASE("allocated blocks are counted exactly through writes, holes and truncations") {
  SeededRandom random(7);
  Inode file;
  std::set<uint64_t> model;
  for (int step = 0; step < 3000; ++step) {
    const Range range{random.below(100 * kBlock), 1 + random.below(6 * kBlock)};
    const uint64_t choice = random.below(10);
    if (choice < 6) {
      // Up to 4 is a write, and 5 a preallocation that keeps the size.
      if (choice < 5 && range.offset > file.size) makeSparse(file);
      if (choice < 5) file.size = std::max(file.size, range.end());
      allocateBlocks(file, range);
      for (uint64_t at = range.offset / kBlock; at * kBlock < range.end(); ++at) model.insert(at);
    } else if (choice < 9) {
      freeBlocks(file, range);
      std::erase_if(model, [&](uint64_t at) {
        const bool endsFile = at * kBlock < file.size && range.end() >= file.size;
        return at * kBlock >= range.offset && (endsFile || (at + 1) * kBlock <= range.end());
      });
    } else if (range.offset <= file.size) {
      shrinkFile(file, random.below(3) == 0 ? 0 : range.offset);
      std::erase_if(model, [&](uint64_t at) { return at * kBlock >= file.size; });
    }
    REQUIRE((file.allocatedBytes + kBlock - 1) / kBlock == model.size());
  }
}

TEST_CASE("a file with more allocated ranges than its inode lists still counts each of them") {
  Inode file;
  makeSparse(file);
  file.size = kGiB;
  for (uint64_t i = 0; i < 2 * kMostAllocatedRanges; ++i) {
    for (int again = 0; again < 2; ++again) allocateBlocks(file, {2 * i * kBlock, 1});
  }
  CHECK(file.allocated.size() == kMostAllocatedRanges);
  CHECK(file.allocatedBytes == 2 * kMostAllocatedRanges * kBlock);
  freeBlocks(file, {0, kGiB});
  CHECK(file.allocatedBytes == 0);
}

TEST_CASE("seeking finds data by blocks even if the list of allocated ranges has been dropped") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("client");
  const InodeId inode = rig.make(client, kRootInode, "file", S_IFREG | 0644);
  const auto file = rig.world.run(client.open(inode, 0, true)).take();
  REQUIRE(rig.world.run(file->resize(kMiB)));
  REQUIRE(rig.world.run(file->write({.offset = 10 * kBlock - 1, .data = Bytes::copyOf("xy")})));
  client.metadata().known(inode)->record.allocated.clear();
  CHECK(rig.world.run(file->seek(0, false)).take() == 9 * kBlock);
  CHECK(rig.world.run(file->seek(9 * kBlock + 1, true)).take() == 11 * kBlock);
  CHECK(rig.world.run(file->seek(11 * kBlock, false)).code() == ENXIO);
}

}  // namespace
}  // namespace abacus
