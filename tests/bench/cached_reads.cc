// Random 4 KiB reads of cached data: through libabacus, and with O_DIRECT through a mount.
//
//   cached_reads MANAGER MOUNTPOINT    prints nanoseconds per read: library, then mount

#include <abacusfs/volume.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <iostream>
#include <random>

namespace {

constexpr std::size_t kBlockBytes = 4096;
constexpr std::uint64_t kBlocks = 16384;
constexpr int kReadsPerRound = 50000;
constexpr int kRounds = 5;

using Block = std::array<std::uint64_t, kBlockBytes / 8>;

template <typename Read>
double timeRound(const Read& read, std::mt19937_64& random) {
  alignas(kBlockBytes) Block block{};
  const auto start = std::chrono::steady_clock::now();
  for (int i = 0; i < kReadsPerRound; ++i) {
    const std::uint64_t number = random() % kBlocks;
    if (read(number * kBlockBytes, block.data()) != kBlockBytes || block.back() != number) {
      throw std::runtime_error("a read gave the wrong data");
    }
  }
  const std::chrono::duration<double, std::nano> took = std::chrono::steady_clock::now() - start;
  return took.count() / kReadsPerRound;
}

double median(std::vector<double> samples) {
  std::sort(samples.begin(), samples.end());
  return samples[samples.size() / 2];
}

}  // namespace

int main(int /*argc*/, char** argv) {
  const abacusfs::File file = abacusfs::Volume::connect(argv[1]).open("blocks", O_RDWR | O_CREAT);
  for (std::uint64_t number = 0; number < kBlocks; ++number) {
    Block block{};
    block.fill(number);
    file.writeAsync(number * kBlockBytes, {reinterpret_cast<char*>(block.data()), kBlockBytes});
  }
  file.sync();
  const int direct = open((std::string(argv[2]) + "/blocks").c_str(), O_RDONLY | O_DIRECT);
  const auto viaLibrary = [&](std::uint64_t at, void* to) {
    return file.read(at, to, kBlockBytes);
  };
  const auto viaMount = [&](std::uint64_t at, void* to) -> std::size_t {
    return pread(direct, to, kBlockBytes, static_cast<off_t>(at));
  };

  // Backwards, since a cache does not keep all of a long stream.
  alignas(kBlockBytes) Block block{};
  for (std::uint64_t number = kBlocks; number-- > 0;) {
    viaLibrary(number * kBlockBytes, block.data());
    viaMount(number * kBlockBytes, block.data());
  }
  std::mt19937_64 random(1);
  std::vector<double> library;
  std::vector<double> mount;
  for (int round = 0; round < kRounds; ++round) {
    library.push_back(timeRound(viaLibrary, random));
    mount.push_back(timeRound(viaMount, random));
  }
  std::cout << median(library) << ' ' << median(mount) << '\n';
}
