#pragma once

#include <cstdlib>
#include <filesystem>
#include <string>

#include "rpc/task/environment.h"

namespace abacus::testing {

class ScratchDirectory {
 public:
  ScratchDirectory() : path_(std::filesystem::temp_directory_path() / "abacus-test-XXXXXX") {
    require(mkdtemp(path_.data()) != nullptr, "cannot make a scratch directory");
  }
  ScratchDirectory(const ScratchDirectory&) = delete;
  ScratchDirectory& operator=(const ScratchDirectory&) = delete;
  ~ScratchDirectory() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  std::string operator/(const std::string& name) const { return path_ + "/" + name; }

 private:
  std::string path_;
};

inline std::string noise(Random& random, size_t size) {
  std::string text(size, '\0');
  uint64_t word = 0;
  for (size_t i = 0; i < size; ++i, word >>= 8) {
    if (i % 8 == 0) word = random.next();
    text.data()[i] = static_cast<char>(word);
  }
  return text;
}

// `text` in pieces of very uneven sizes.
inline Chain inPieces(Random& random, std::string_view text) {
  const Bytes whole = Bytes::copyOf(text);
  Chain chain;
  while (chain.size() < text.size()) {
    chain.append(whole.slice(chain.size(), 1 + random.below(uint64_t{1} << random.below(18))));
  }
  return chain;
}

}  // namespace abacus::testing
