#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace abacus {

constexpr uint64_t kKiB = 1024;
constexpr uint64_t kMiB = 1024 * kKiB;
constexpr uint64_t kGiB = 1024 * kMiB;

// A slice of a shared buffer. Copies share the bytes, and may be used from any thread. Whoever
// allocates a buffer fills it before sharing it, and nobody changes it afterwards.
class Bytes {
 public:
  Bytes() = default;
  // Uninitialised.
  static Bytes allocate(size_t size);
  static Bytes copyOf(std::string_view text);

  const char* data() const { return start_.get(); }
  char* writable() { return start_.get(); }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::string_view view() const { return {data(), size_}; }

  // Clamped to the end.
  Bytes slice(size_t offset, size_t length = SIZE_MAX) const;

 private:
  std::shared_ptr<char> start_;
  size_t size_ = 0;
};

// A byte string in pieces. File data travels as one of these, so layers pass it on without copying.
class Chain {
 public:
  Chain() = default;
  Chain(Bytes bytes) { append(std::move(bytes)); }
  // Shares one block of zeros, however long.
  static Chain zeros(size_t size);

  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  const std::vector<Bytes>& pieces() const { return pieces_; }

  void append(Bytes bytes);
  void append(const Chain& other);
  // Clamped to the end.
  Chain slice(size_t offset, size_t length = SIZE_MAX) const;
  void copyTo(char* target) const;
  // Copies only if there are several pieces.
  Bytes flatten() const;
  std::string toString() const;

 private:
  std::vector<Bytes> pieces_;
  size_t size_ = 0;
};

}  // namespace abacus
