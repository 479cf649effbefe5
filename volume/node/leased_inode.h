#pragma once

#include <memory>
#include <optional>

#include "rpc/task/wait.h"
#include "volume/node/entry_cache.h"
#include "volume/protocol/catalog.h"

namespace abacus {

// A file's data as a node holds it. The journal makes it durable before the inode that describes
// it.
class LeasedData {
 public:
  struct Outcome {
    Status status = Done{};
    // After a failure, the size beyond which the file must not claim to have data.
    uint64_t soundSize = UINT64_MAX;
  };

  virtual ~LeasedData() = default;
  // Starts writing all that is unwritten now. The task ends when that is durable or has failed.
  virtual Task<Outcome> flush() = 0;
  // The lease is gone: forget everything, written or not.
  virtual void abandon() = 0;
};

// An inode that a node has leased, or has open.
struct LeasedInode : RingNode {
  explicit LeasedInode(InodeId inode) : id(inode) {}

  // Whether new work may rely on this lease, as far as recalls go.
  bool allows(Lease wanted) const { return (surrendering ? keep : lease) >= wanted; }
  bool recalled() const { return keep < lease; }

  const InodeId id;
  Lease lease = Lease::kNone;
  catalog::GrantId grant{};
  // These three are valid only under the lease.
  Inode record;
  EntryCache entries;
  std::shared_ptr<LeasedData> data;

  // What a recall lets the node keep. It goes on using the lease until it starts surrendering.
  Lease keep = Lease::kExclusive;
  bool surrendering = false;
  uint32_t holds = 0;
  uint32_t opens = 0;
  WaitList changed;

  // The catalog has not heard of it yet.
  bool unborn = false;
  // The last journal rounds with any change to it, and with one that its data depends on.
  uint64_t round = 0;
  uint64_t dataRound = 0;
  Instant changedAt;
  // When it was granted or, since a recall, used; and how many requests about it are on their way.
  Instant usedAt;
  uint32_t asks = 0;

  // Orders changes to the data that take more than one step.
  Semaphore dataTurn;
  // In a directory: children whose leases, and small files whose data, had to be waited for, and
  // guesses at the next files that proved right. In a file: it is such a guess.
  uint32_t childMisses = 0;
  uint32_t readMisses = 0;
  uint32_t preloadHits = 0;
  bool preloaded = false;
  // In a directory: when this node last listed it or went on through it, and the last children that
  // it has listed and removed.
  Instant listedAt;
  std::string walkedTo;
  std::string removedTo;
  size_t chargedBytes = 0;
};

// Delays recalls of a lease while a short piece of work relies on it. To hold several, take them in
// the order of their ids. The lease can still end with the session.
class [[nodiscard]] Hold {
 public:
  explicit Hold(std::shared_ptr<LeasedInode> inode) : inode_(std::move(inode)) { ++inode_->holds; }
  Hold(Hold&&) noexcept = default;
  ~Hold() {
    if (inode_ && --inode_->holds == 0) inode_->changed.wakeAll();
  }

  LeasedInode* operator->() const { return inode_.get(); }
  const std::shared_ptr<LeasedInode>& inode() const { return inode_; }

 private:
  std::shared_ptr<LeasedInode> inode_;
};

}  // namespace abacus
