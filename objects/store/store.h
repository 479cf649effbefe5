#pragma once

#include <memory>

#include "objects/catalog/manager_link.h"
#include "rpc/disk.h"

namespace abacus::store {

// One server's units, and its side of stripe transactions. See docs/storage.md.
//
// Open it before the link starts: it observes the link and answers on the link's endpoint. Stop the
// endpoint and the link before destroying it.
class Store {
 public:
  // A `capacityBytes` of 0 means whatever the disk has room for.
  static Result<std::unique_ptr<Store>> open(ManagerLink& link, Disk& disk, uint64_t capacityBytes,
                                             uint64_t memoryBytes);
  virtual ~Store() = default;

  virtual uint64_t usedBytes() const = 0;
  // What is left for files' data, the store's reserve aside.
  virtual Space space() = 0;
  // Cancels background work.
  virtual void stop() = 0;
};

}  // namespace abacus::store
