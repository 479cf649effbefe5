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
Usage combine(const Usage& a, const Usage& b, uint64_t memoryBytes, Operation apply) {
  return {combine(a.served, b.served, apply), combine(a.anchored, b.anchored, apply),
          apply(a.cpuNs, b.cpuNs), apply(a.stallNs, b.stallNs), memoryBytes};
}

}  // namespace

Usage operator+(const Usage& earlier, const Usage& later) {
  return combine(earlier, later, later.memoryBytes, std::plus<>());
}

Usage operator-(const Usage& later, const Usage& earlier) {
  return combine(later, earlier, later.memoryBytes, std::minus<>());
}

}  // namespace abacus
