#include <array>

#include "tests/support/catch.h"
#include "tests/support/ranges.h"
#include "volume/lock_set.h"

namespace abacus {
namespace {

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

}  // namespace
}  // namespace abacus
