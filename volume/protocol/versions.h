#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "volume/access.h"
#include "volume/amount.h"

// What clients ask of the manager about snapshots, forks, transactions, shared data and quotas. See
// docs/versions.md. All but FindSnapshots need a volume of format 2, and their errors have
// messages.
namespace abacus::versions {

constexpr size_t kMostSnapshotsOfADirectory = 4096;
constexpr size_t kMostSnapshotsOfAVolume = 65536;
constexpr size_t kMostForks = 16384;
constexpr size_t kMostTransactionsOfASession = 256;
// The names and inodes that one diff, merge or restore may find changed.
constexpr size_t kMostChanges = size_t{4} << 20;
constexpr size_t kMostConflictsNamed = 1000;

// Who is asking. The manager checks this user's permissions, and a restricted credential's too.
struct Actor {
  User user;
  // Root or the mount's owner.
  bool privileged = false;
  // The client's own count of its requests, by which one that is repeated is done once.
  uint64_t request = 0;
};

enum class Period : uint8_t { kNone, kMinutely, kHourly, kDaily, kWeekly, kMonthly };
constexpr Period lastOf(Period) { return Period::kMonthly; }

// A snapshot is taken once in each such period of UTC, and the latest `keep` of those stay.
struct Retention {
  Period period{};
  uint32_t keep = 0;
};

struct SnapshotInfo {
  std::string name;
  // By the manager's wall clock.
  int64_t takenNs = 0;
  uint32_t uid = 0;
  // Unless a user took it, the schedule that did.
  Period period{};
};

struct TakeSnapshot {
  static constexpr std::string_view kName = "versions.take-snapshot";
  using Reply = Done;
  Actor actor;
  InodeId directory{};
  std::string name;
};

struct DeleteSnapshot {
  static constexpr std::string_view kName = "versions.delete-snapshot";
  using Reply = Done;
  Actor actor;
  InodeId directory{};
  std::string name;
};

struct SnapshotList {
  // Oldest first.
  std::vector<SnapshotInfo> snapshots;
  std::vector<Retention> schedule;
};

struct ListSnapshots {
  static constexpr std::string_view kName = "versions.list-snapshots";
  using Reply = SnapshotList;
  Actor actor;
  InodeId directory{};
};

// An empty schedule ends it, and leaves the snapshots that it took.
struct SetSchedule {
  static constexpr std::string_view kName = "versions.set-schedule";
  using Reply = Done;
  Actor actor;
  InodeId directory{};
  std::vector<Retention> schedule;
};

// The directory that has this one's snapshots as its entries. ENOENT if there are none.
struct FindSnapshots {
  static constexpr std::string_view kName = "versions.find-snapshots";
  using Reply = InodeId;
  InodeId directory{};
};

enum class ChangeKind : uint8_t { kAdded, kChanged, kRenamed, kRemoved };
constexpr ChangeKind lastOf(ChangeKind) { return ChangeKind::kRemoved; }

// Paths start at the directory that was compared, which is itself ".".
struct Change {
  ChangeKind kind{};
  // The S_IFMT bits of its mode.
  uint16_t type = 0;
  std::string path;
  // Of a rename.
  std::string oldPath;
};

struct DiffPage {
  // In the order of their paths.
  std::vector<Change> changes;
  bool more = false;
};

// Compares two versions of one directory. At least one must be in a snapshot.
struct Diff {
  static constexpr std::string_view kName = "versions.diff";
  using Reply = DiffPage;
  Actor actor;
  InodeId directory{};
  InodeId other{};
  // For a later page: the path of the last change so far.
  std::string after;
};

// Makes the fork of `directory` as the entry `name` of `other`.
struct MakeFork {
  static constexpr std::string_view kName = "versions.make-fork";
  using Reply = Done;
  Actor actor;
  InodeId directory{};
  InodeId other{};
  std::string name;
};

enum class ConflictKind : uint8_t {
  kBothChanged,
  kChangedAndRemoved,
  kTwoRenames,
  kMadeTwice,
  // A transaction read it, and it has changed since.
  kReadChanged,
};
constexpr ConflictKind lastOf(ConflictKind) { return ConflictKind::kReadChanged; }

struct Conflict {
  ConflictKind kind{};
  std::string path;
};

struct Outcome {
  // False if conflicts kept it from changing anything.
  bool applied = false;
  // How many files and directories it changed.
  uint64_t changes = 0;
  uint64_t conflictCount = 0;
  // The first kMostConflictsNamed, by path.
  std::vector<Conflict> conflicts;
};

struct RestoreSnapshot {
  static constexpr std::string_view kName = "versions.restore-snapshot";
  using Reply = Outcome;
  Actor actor;
  InodeId directory{};
  std::string name;
};

// Which side wins a conflict.
enum class Prefer : uint8_t { kNeither, kFork, kOrigin };
constexpr Prefer lastOf(Prefer) { return Prefer::kOrigin; }

// Applies what has changed in the fork `directory` since it was made or last merged.
struct Merge {
  static constexpr std::string_view kName = "versions.merge";
  using Reply = Outcome;
  Actor actor;
  InodeId directory{};
  Prefer prefer{};
};

// Makes a fork that no directory names, and gives its root. It ends with the caller's session.
struct Begin {
  static constexpr std::string_view kName = "versions.begin";
  using Reply = InodeId;
  Actor actor;
  InodeId directory{};
};

struct ReadName {
  InodeId directory{};
  std::string name;
};

// What a transaction has looked at of the inodes that it began with.
struct Reads {
  std::vector<InodeId> inodes;
  std::vector<ReadName> names;
  // Directories that it listed.
  std::vector<InodeId> listed;
  // There were too many to list, so any change counts as a conflict.
  bool everything = false;
};

// Ends the transaction whose root is `directory`. With `reads` it is merged, unless something that
// it read or changed has changed in the origin. If that is not applied, it has yet to be ended.
struct End {
  static constexpr std::string_view kName = "versions.end";
  using Reply = Outcome;
  Actor actor;
  InodeId directory{};
  std::optional<Reads> reads;
};

// Lets `target` share the start of that range of `source`, at the same offset, and gives how many
// bytes that is. 0 if it cannot. The range must start at a stripe, and within the target or at its
// end.
struct ShareData {
  static constexpr std::string_view kName = "versions.share-data";
  using Reply = uint64_t;
  Actor actor;
  InodeId source{};
  InodeId target{};
  Range range;
  bool dropPrivileges = false;
};

// A limit that is not given stays as it is, and kNoLimit lifts one.
struct SetQuota {
  static constexpr std::string_view kName = "versions.set-quota";
  using Reply = Done;
  Actor actor;
  InodeId directory{};
  std::optional<uint64_t> bytes;
  std::optional<uint64_t> files;
};

struct QuotaUse {
  Amount limit;
  Amount used;
};

// How much work GetUsage does.
enum class Detail : uint8_t {
  // What the catalog has now.
  kCommitted,
  // That, once all nodes have written back what they have changed there.
  kExact,
  kWithSnapshots,
};
constexpr Detail lastOf(Detail) { return Detail::kWithSnapshots; }

struct UsageReport {
  // Beneath the directory.
  Amount used;
  // Its own quota.
  Amount limit = kUnlimited;
  // All that apply in it, the nearest first.
  std::vector<QuotaUse> quotas;
  // Its own and those of directories beneath it, and the data that only they still have.
  uint64_t snapshots = 0;
  uint64_t snapshotBytes = 0;
};

struct GetUsage {
  static constexpr std::string_view kName = "versions.get-usage";
  using Reply = UsageReport;
  Actor actor;
  InodeId directory{};
  Detail detail{};
};

// Such as "hourly". Empty for kNone.
std::string_view nameOf(Period period);
// Such as "both changed".
std::string_view nameOf(ConflictKind kind);
std::string_view nameOf(ChangeKind kind);
// EINVAL or ENAMETOOLONG, with a message about the name of `what`, unless an entry can have it.
Status checkName(std::string_view what, const std::string& name);
// EINVAL or E2BIG, with a message, unless each period is there once and all of them fit.
Status checkSchedule(const std::vector<Retention>& schedule);
// What the tightest of the quotas leave. kNoLimit where there is none.
Amount roomOf(const UsageReport& report);

}  // namespace abacus::versions
