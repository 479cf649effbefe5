#pragma once

#include <cstdint>
#include <span>

#include "rpc/task/account.h"

namespace abacus {

// What one object has consumed, measured from outside it.
struct Usage {
  // The calls made to it, and those that it made to anchored services.
  Traffic served;
  Traffic anchored;
  // Of the calls made to it: those that change something, and those that have ended.
  uint64_t changes = 0;
  uint64_t ended = 0;
  // The bytes of the calls that have ended, and kChangeBytes for each change among them. It is
  // about the same for the same work wherever the object runs.
  uint64_t done = 0;
  // Waits for earlier changes to be durable.
  uint64_t syncs = 0;
  uint64_t cpuNs = 0;
  // Time with at least one call in it.
  uint64_t stallNs = 0;
  // As in Account.
  uint64_t contendedNs = 0;
  uint64_t commitNs = 0;
  // As in MobileObject.
  uint64_t memoryBytes = 0;
  uint64_t cachedBytes = 0;
};

constexpr uint64_t kChangeBytes = 4096;

// Memory is a level, not a total: both keep that of the later operand.
Usage operator+(const Usage& earlier, const Usage& later);
Usage operator-(const Usage& later, const Usage& earlier);

// The memory that the objects need for themselves, caches aside.
uint64_t ownBytes(std::span<const Usage> objects);

}  // namespace abacus
