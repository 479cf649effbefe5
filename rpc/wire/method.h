#pragma once

#include <cstdint>
#include <string_view>

// A request is a plain struct (see codec.h) that names itself and its reply:
//
//   struct Read {
//     static constexpr std::string_view kName = "store.read";
//     using Reply = Data;
//     uint64_t offset = 0;
//   };

namespace abacus {

enum class MethodId : uint32_t {};

// FNV-1a of the name.
constexpr MethodId methodId(std::string_view name) {
  uint32_t hash = 0x811C9DC5;
  for (const char letter : name) hash = (hash ^ static_cast<uint8_t>(letter)) * 0x01000193;
  return MethodId{hash};
}

template <typename Request>
constexpr MethodId kMethodOf = methodId(Request::kName);

template <typename T>
class Task;
template <typename T>
class Result;

// What calling with a Request gives.
template <typename Request>
using Answer = Task<Result<typename Request::Reply>>;

}  // namespace abacus
