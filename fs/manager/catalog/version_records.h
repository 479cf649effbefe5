#pragma once

#include <string>
#include <vector>

#include "rpc/task/key.h"
#include "volume/protocol/versions.h"

// What the catalog keeps of snapshots, forks, quotas and shared data. fs/manager/records.h has the
// keys, and docs/design.md says how they work together.
namespace abacus::catalog {

// The catalog's own clock, which ticks for each snapshot and fork, and names it. A snapshot sees
// the changes that were made at its moment and before.
enum class Moment : uint64_t {};
constexpr Moment kNow{UINT64_MAX};

struct VersionCounters {
  Moment now{};
  uint32_t lastPrefix = 0;
};

// One without a name lasts for as long as a fork or a rewrite needs it.
struct SnapshotRecord {
  InodeId root{};
  versions::SnapshotInfo info;
  // The restricted credential that took it, if one did.
  CredentialId maker{};
};

struct ForkRecord {
  InodeId root{};
  // The directory that it is a fork of, and the snapshot in which it reads what it has not changed.
  // None once the fork has ended and let go of that.
  InodeId origin{};
  Moment base{};
  // A snapshot of the fork itself, as it was made or last merged.
  Moment mark{};
  // Of a transaction: the session that it ends with.
  SessionId owner{};
  // Its root is gone, and its records are to be deleted.
  bool ended = false;
};

// What the upper half of an alias stands for.
struct AliasRecord {
  // The snapshot or fork.
  Moment version{};
  uint32_t originPrefix = 0;
};

struct TreeRecord {
  Amount limit = kUnlimited;
  std::vector<versions::Retention> schedule;
  // The inode of its .snapshots, once it has had one.
  InodeId snapshotsDirectory{};
};

// The Amount beneath a directory, exact however large: a few sparse files can pass 2^64 bytes.
struct Total {
  uint64_t bytes = 0;
  // How often `bytes` has wrapped around.
  int64_t carries = 0;
  int64_t files = 0;

  static Total of(const Amount& amount) {
    return {amount.bytes, 0, static_cast<int64_t>(amount.files)};
  }
  Total& operator+=(const Total& other) {
    bytes += other.bytes;
    carries += other.carries + (bytes < other.bytes ? 1 : 0);
    files += other.files;
    return *this;
  }
  Total& operator-=(const Total& other) {
    carries -= other.carries + (bytes < other.bytes ? 1 : 0);
    bytes -= other.bytes;
    files -= other.files;
    return *this;
  }
  // At most 2^63 - 1 of each.
  Amount clamped() const {
    const uint64_t most = INT64_MAX;
    return {carries < 0 ? 0 : std::min(carries > 0 ? most : bytes, most),
            static_cast<uint64_t>(std::max<int64_t>(files, 0))};
  }
  bool operator==(const Total&) const = default;
};

// What a key held until it was changed.
struct OldValue {
  // Empty if it held nothing.
  std::string value;
  // How many snapshots' logs name it.
  uint32_t holders = 0;
};

struct ShareStep {
  uint64_t firstStripe = 0;
  // How many records have the stripes from there up to the next step in a shared run.
  uint64_t count = 0;

  bool operator==(const ShareStep&) const = default;
};

struct ShareRecord {
  // Ascending. The last has a count of 0.
  std::vector<ShareStep> steps;
  // Those that may have any of the content.
  std::vector<GroupId> groups;
};

}  // namespace abacus::catalog
