// What libabacus says of snapshots, forks, transactions and quotas. See Volume, and libabacus(3).
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <ctime>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace abacus::library {
class TransactionState;
}

namespace abacusfs {

struct Snapshot {
  std::string name;
  timespec taken;
  uid_t takenBy;
};

// Paths start at the directory concerned, which is itself ".".
struct Change {
  enum class Kind { kAdded, kChanged, kRenamed, kRemoved };

  Kind kind;
  // The S_IFMT bits of its mode.
  mode_t type;
  std::string path;
  // Of a rename.
  std::string oldPath;
};

struct Conflict {
  // Only a transaction has the last: it read something that has changed since.
  enum class Kind { kBothChanged, kChangedAndRemoved, kTwoRenames, kMadeTwice, kReadChanged };

  Kind kind;
  std::string path;
};

// What came of a merge or a commit.
struct [[nodiscard]] Outcome {
  // If false, nothing has changed.
  bool applied;
  // The first thousand. A merge that prefers a side is applied in spite of them.
  std::vector<Conflict> conflicts;
};

enum class Prefer { kNeither, kFork, kOrigin };

// The sizes of regular files, and the number of inodes of any type. Nothing means no limit.
struct Quota {
  std::optional<std::uint64_t> bytes;
  std::optional<std::uint64_t> files;
};

struct Usage {
  // Beneath the directory.
  std::uint64_t bytes;
  std::uint64_t files;
  // The data that only its snapshots, and those beneath it, still have.
  std::uint64_t snapshotBytes;
  // Its own.
  Quota quota;
};

// A private copy of a directory, whose changes take effect together or not at all. Use the Volume
// that began it on paths beneath path(). Destroying it aborts it.
class Transaction {
 public:
  Transaction(Transaction&&) noexcept;
  Transaction& operator=(Transaction&&) noexcept;
  ~Transaction();

  const std::string& path() const;
  // Ends it. If anything that it has read or changed was changed by others meanwhile, nothing is
  // applied, and the work can be done again in a new one.
  Outcome commit();
  void abort();

 private:
  friend class Volume;
  explicit Transaction(std::unique_ptr<abacus::library::TransactionState> state);

  std::unique_ptr<abacus::library::TransactionState> state_;
};

}  // namespace abacusfs
