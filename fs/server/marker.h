#pragma once

#include <map>
#include <optional>
#include <string>

#include "rpc/task/result.h"

namespace abacus {

// The small text file that says what a directory is for: a line "AbacusFS KIND VERSION", then lines
// "KEY VALUE". It is the first thing to be created there.
struct Marker {
  using Fields = std::map<std::string, std::string>;

  // Nothing if `directory` is missing or empty. Fails if it holds something else, or is newer.
  Result<std::optional<Fields>> read(const std::string& directory) const;
  // Atomic and durable.
  Status write(const std::string& directory, const Fields& fields) const;
  Error damaged(const std::string& directory) const;

  const char* fileName;
  const char* kind;
  unsigned version;
};

}  // namespace abacus
