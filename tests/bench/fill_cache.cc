// Gives a disk cache the entries that it would have if it were full of large files, for the
// benchmark `caches`. They are of holes, so that they take the index's room and little else.
//
//   fill_cache DIRECTORY SIZE_BYTES

#include <iostream>

#include "objects/nearby/disk_cache.h"
#include "rpc/system/os.h"
#include "rpc/system/system_disk.h"
#include "rpc/system/tls_network.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr uint64_t kUnitsAtOnce = 256;

Task<Status> fillCache(Environment environment, Disk& disk, uint64_t sizeBytes) {
  const auto cache = CO_TRY(co_await nearby::DiskCache::open(environment, disk, "", sizeBytes));
  const uint64_t units = sizeBytes / kDefaultUnitBytes;
  for (uint64_t first = 0; first < units; first += kUnitsAtOnce) {
    std::vector<Task<Status>> stores;
    for (uint64_t unit = first; unit < first + kUnitsAtOnce; ++unit) {
      const store::StripeId stripe{InodeId{UINT64_MAX - unit / 2048}, 1, unit / 2 % 1024};
      const Range range{unit % 2 * kDefaultUnitBytes, kDefaultUnitBytes};
      stores.push_back(cache->keepNow({{stripe, {1, SessionId{1}}, range}}));
    }
    // The disk falls behind now and then.
    if (firstFailure(co_await all(std::move(stores)))) continue;
    first -= kUnitsAtOnce;
    co_await environment.clock.sleep(1s);
  }
  co_await cache->finish();
  std::cout << units << '\n';
  co_return Done{};
}

}  // namespace
}  // namespace abacus

int main(int argc, char** argv) {
  using namespace abacus;
  const Result<uint64_t> size = parseNumber(argc == 3 ? argv[2] : "");
  if (!size) {
    std::cerr << "usage: fill_cache DIRECTORY SIZE_BYTES\n";
    return 2;
  }
  SystemLoop loop;
  SeededRandom random(randomSeed());
  TlsNetwork unused(loop, Credential::found());
  SystemDisk disk(loop, argv[1]);
  const Status filled = loop.run(fillCache({loop, unused, random, loop}, disk, *size));
  if (!filled) std::cerr << filled.error().describe() << '\n';
  return filled ? 0 : 1;
}
