// Runs the simulator's scenarios over a range of seeds. See docs/simulator.md.

#include <charconv>
#include <cstdlib>
#include <iostream>
#include <optional>
#include <string_view>

#include "tests/sim/scenarios.h"

namespace {

using Scenario = uint64_t (*)(uint64_t, abacus::sim::Counts&);
constexpr uint64_t kMostFailures = 10;

Scenario scenarioNamed(std::string_view name) {
  if (name == "volume") return abacus::sim::simulateVolume;
  return name == "stripes" ? abacus::sim::simulateStripes : nullptr;
}

std::optional<uint64_t> parseNumber(std::string_view text) {
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return number;
}

}  // namespace

int main(int argc, char** argv) {
  const Scenario scenario = argc == 4 ? scenarioNamed(argv[1]) : nullptr;
  const auto first = argc == 4 ? parseNumber(argv[2]) : std::nullopt;
  const auto count = argc == 4 ? parseNumber(argv[3]) : std::nullopt;
  if (scenario == nullptr || !first || !count) {
    std::cerr << "usage: simulate stripes|volume FIRST_SEED COUNT\n";
    return 2;
  }
  setenv("ABACUS_LOG", "off", 0);
  abacus::sim::Counts counts;
  uint64_t fingerprint = 0;
  uint64_t failures = 0;
  uint64_t done = 0;
  for (; done < *count && failures < kMostFailures; ++done) {
    try {
      fingerprint ^= scenario(*first + done, counts);
    } catch (const std::exception& problem) {
      ++failures;
      std::cout << "seed " << *first + done << ": " << problem.what() << std::endl;
    }
  }
  for (const auto& [what, times] : counts) std::cout << "  " << times << ' ' << what << '\n';
  std::cout << done << " seeds, " << failures << " failed, fingerprint " << std::hex << fingerprint
            << '\n';
  return failures == 0 ? 0 : 1;
}
