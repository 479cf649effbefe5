#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "volume/access_token.h"
#include "volume/content.h"

// What raid objects and the manager's ledger ask of a store. docs/storage.md has the rules.
//
// A request that names a server gives ENXIO at any other. EHOSTDOWN means that the store has lost
// touch with the manager. EAGAIN means that an earlier write to the stripe is still in doubt, or
// that the request names another version of its group than the store has.
// A restricted client's requests carry an access token for the file.

namespace abacus::store {

// What one checksum covers.
constexpr uint32_t kBlockBytes = 4096;

// Names a write, and the version of the stripe that it makes. A stripe never written has version 0.
struct Timestamp {
  // The writer's wall clock, pushed past every timestamp that it has seen.
  uint64_t micros = 0;
  SessionId writer{};

  auto operator<=>(const Timestamp&) const = default;
};

struct StripeId {
  InodeId inode{};
  uint64_t generation = 0;
  uint64_t number = 0;

  ContentId content() const { return {inode, generation}; }
  auto operator<=>(const StripeId&) const = default;
};

inline StripeId stripeOf(const ContentId& content, uint64_t number) {
  return {content.inode, content.generation, number};
}

struct UnitData {
  Timestamp version;
  // Holes are left out.
  std::vector<Extent> extents;
  // The store has had requests from users just now.
  bool busy = false;
};

// ESTALE if the unit has missed a write or has yet to be rebuilt, and EIO if it is damaged.
struct Read {
  static constexpr std::string_view kName = "store.read";
  using Reply = UnitData;
  ServerId server{};
  StripeId stripe;
  // Within the unit, ascending and disjoint.
  std::vector<Range> ranges;
  // A version that is known to be committed.
  Timestamp known;
  // No user is waiting for it.
  bool background = false;
  std::optional<AccessToken> token;
  GroupStamp group;

  ContentId subject() const { return stripe.content(); }
  static constexpr Access kNeeds = Access::kRead;
};

enum class Patch : uint8_t { kOverwrite, kXor, kReplace };
constexpr Patch lastOf(Patch) { return Patch::kReplace; }

// Why a stripe is written. For all but kWrite, blocks of zeros are stored as holes. kZero may use
// the store's reserve of space. kRepair and kCopy are background work.
enum class Purpose : uint8_t { kWrite, kZero, kRepair, kCopy };
constexpr Purpose lastOf(Purpose) { return Purpose::kCopy; }

// Another write came first, so this one will never be prepared here.
struct Refusal {
  Timestamp version;
  // The highest timestamp that the unit has seen.
  Timestamp latest;
};

// The same stripe of another content, in the same group.
struct CopySource {
  ContentId content;
  // ESTALE unless the store can read this version, so that all units are copies of one.
  Timestamp version;
  // For reading the content.
  std::optional<AccessToken> token;
};

// Durable when answered, and never sent twice. ESTALE and EIO ask for a kReplace.
struct Prepare {
  static constexpr std::string_view kName = "store.prepare";
  using Reply = std::optional<Refusal>;
  ServerId server{};
  Patch patch{};
  Purpose purpose{};
  // The whole stripe becomes a hole.
  bool vacant = false;
  SessionId holder{};
  uint64_t stripe = 0;
  Layout layout;
  Timestamp stamp;
  // The committed version that it was computed from, or `stamp` if it depends on none.
  Timestamp base;
  // Within the unit, ascending and disjoint.
  std::vector<Extent> extents;
  std::optional<AccessToken> token;
  // The patch, which is no kReplace, applies to the store's unit of this, and the result replaces
  // the unit. `base` is then `stamp`, and `vacant` holds only if the source is a hole too.
  std::optional<CopySource> source;

  ContentId subject() const { return layout.content; }
  static constexpr Access kNeeds = Access::kWrite;
};

// Says that every store prepared the write.
struct Commit {
  static constexpr std::string_view kName = "store.commit";
  using Reply = Done;
  StripeId stripe;
  Timestamp stamp;
  std::optional<AccessToken> token;
  // None from a writer that knows only format 1, in which a server has one disk.
  ServerId server{};

  ContentId subject() const { return stripe.content(); }
  static constexpr Access kNeeds = Access::kWrite;
};

struct ListedStripe {
  uint64_t number = 0;
  Timestamp version;
  bool vacant = false;
  // The unit is stale or damaged, so the two above mean nothing.
  bool unusable = false;
  // A write is under way, so they may be out of date.
  bool changing = false;

  bool mayHoldData() const { return !vacant || unusable || changing; }
};

// The stripes that were ever written, in order. Fewer than `most` means that there are no more.
struct List {
  static constexpr std::string_view kName = "store.list";
  using Reply = std::vector<ListedStripe>;
  ServerId server{};
  ContentId content;
  uint64_t from = 0;
  uint32_t most = 0;
  std::optional<AccessToken> token;
  // EAGAIN unless the store has all units of its place in each of these.
  std::vector<GroupStamp> groups;

  ContentId subject() const { return content; }
  static constexpr Access kNeeds = Access::kRead;
};
constexpr uint32_t kMaxListed = 4096;

// The rest come only from the manager.

struct WriteState {
  Timestamp version;
  bool prepared = false;
  // The store has lost its record of the unit, or has yet to get it from the place's last holder.
  // So the write may have been prepared.
  bool damaged = false;
};

// Asks whether the store has prepared a write. The answer is durable: a store that has not never
// will.
struct Inquire {
  static constexpr std::string_view kName = "store.inquire";
  using Reply = WriteState;
  StripeId stripe;
  Timestamp stamp;
  GroupStamp group;
};

enum class Verdict : uint8_t { kAbort, kCommit, kMissed };
constexpr Verdict lastOf(Verdict) { return Verdict::kMissed; }

struct Conclude {
  static constexpr std::string_view kName = "store.conclude";
  using Reply = Done;
  StripeId stripe;
  Timestamp stamp;
  Verdict verdict{};
  GroupStamp group;
};

// Deletes the contents, and those parts of others, durably.
struct Drop {
  static constexpr std::string_view kName = "store.drop";
  using Reply = Done;
  std::vector<ContentId> contents;
  std::vector<ContentPart> parts;
};

// Up to kMaxListed of the contents that it holds, in order.
struct ListContents {
  static constexpr std::string_view kName = "store.list-contents";
  using Reply = std::vector<ContentId>;
  ContentId after;
};

// The same for the parts that it has deleted of contents which it has not deleted whole.
struct ListFreed {
  static constexpr std::string_view kName = "store.list-freed";
  using Reply = std::vector<ContentPart>;
  ContentPart after;
};

}  // namespace abacus::store
