#include <cstdint>
#include <cstdlib>
#include <map>

#include "tests/fuzz/targets.h"

// One program for all the targets, so that the product is linked once.
// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace abacus::fuzz;
  static const std::map<std::string_view, void (*)(std::string_view)> kTargets{
      {"rpc", rpc},
      {"checkpoints", checkpoints},
      {"records", records},
      {"templates", templates},
      {"credentials", credentials}};
  static const char* const kName = std::getenv("ABACUS_FUZZ_TARGET");
  kTargets.at(kName != nullptr ? kName : "rpc")({reinterpret_cast<const char*>(data), size});
  return 0;
}
