#pragma once

#include <algorithm>
#include <cstdint>

namespace abacus {

// What quotas limit: the sizes of regular files, and the number of inodes of any type.
struct Amount {
  uint64_t bytes = 0;
  uint64_t files = 0;

  bool covers(const Amount& other) const { return bytes >= other.bytes && files >= other.files; }
  // Neither wraps around.
  Amount& operator+=(const Amount& other) {
    bytes += std::min(other.bytes, UINT64_MAX - bytes);
    files += std::min(other.files, UINT64_MAX - files);
    return *this;
  }
  Amount& operator-=(const Amount& other) {
    bytes -= std::min(other.bytes, bytes);
    files -= std::min(other.files, files);
    return *this;
  }
  friend Amount operator+(Amount one, const Amount& other) { return one += other; }
  friend Amount operator-(Amount one, const Amount& other) { return one -= other; }
  bool operator==(const Amount&) const = default;
};

constexpr uint64_t kNoLimit = UINT64_MAX;
constexpr Amount kUnlimited{kNoLimit, kNoLimit};

}  // namespace abacus
