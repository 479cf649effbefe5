#pragma once

#include <list>

#include "fs/manager/catalog/namespace.h"

namespace abacus::versions {

// Lets one of the manager's operations at a time work on a directory, and on those above and
// beneath it. Take the lock before claiming any lease, so that waiting for it holds up no node.
class TreeLocks {
 public:
  explicit TreeLocks(catalog::Namespace& names) : names_(names) {}

  class [[nodiscard]] Lock {
   public:
    Lock(TreeLocks& locks, std::vector<InodeId> roots)
        : locks_(locks), self_(locks.queue_.insert(locks.queue_.end(), std::move(roots))) {}
    Lock(const Lock&) = delete;
    ~Lock() {
      locks_.queue_.erase(self_);
      locks_.released_.wakeAll();
    }

    // Waits for the earlier locks that overlap this one.
    Task<> untilHeld() {
      const auto overlaps = [this](const auto& other) { return locks_.overlap(other, *self_); };
      while (std::any_of(locks_.queue_.begin(), self_, overlaps)) co_await locks_.released_.wait();
    }

   private:
    TreeLocks& locks_;
    std::list<std::vector<InodeId>>::iterator self_;
  };

 private:
  bool overlap(const std::vector<InodeId>& some, const std::vector<InodeId>& others) {
    for (const InodeId one : some) {
      for (const InodeId other : others) {
        if (names_.isWithin(one, other) || names_.isWithin(other, one)) return true;
      }
    }
    return false;
  }

  catalog::Namespace& names_;
  std::list<std::vector<InodeId>> queue_;
  WaitList released_;
};

}  // namespace abacus::versions
