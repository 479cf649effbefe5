#include "runtime/usage.h"

#include <functional>

namespace abacus {
namespace {

template <typename Operation>
Traffic combine(const Traffic& a, const Traffic& b, Operation apply) {
  return {apply(a.calls, b.calls), apply(a.requestBytes, b.requestBytes),
          apply(a.replyBytes, b.replyBytes), apply(a.rounds, b.rounds)};
}

template <typename Operation>
Usage combine(const Usage& a, const Usage& b, const Usage& later, Operation apply) {
  Usage both = later;
  both.served = combine(a.served, b.served, apply);
  both.anchored = combine(a.anchored, b.anchored, apply);
  for (const auto total : {&Usage::changes, &Usage::ended, &Usage::done, &Usage::syncs,
                           &Usage::cpuNs, &Usage::stallNs, &Usage::contendedNs, &Usage::commitNs}) {
    both.*total = apply(a.*total, b.*total);
  }
  return both;
}

}  // namespace

Usage operator+(const Usage& earlier, const Usage& later) {
  return combine(earlier, later, later, std::plus<>());
}

Usage operator-(const Usage& later, const Usage& earlier) {
  return combine(later, earlier, later, std::minus<>());
}

uint64_t ownBytes(std::span<const Usage> objects) {
  uint64_t bytes = 0;
  for (const Usage& each : objects) {
    bytes += each.memoryBytes - std::min(each.memoryBytes, each.cachedBytes);
  }
  return bytes;
}

}  // namespace abacus
