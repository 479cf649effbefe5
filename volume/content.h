#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "rpc/task/bytes.h"
#include "rpc/task/result.h"
#include "volume/group.h"

// What a cache asks of the object below it. Content is a sparse array of bytes with no length: the
// file's size lives in its inode. Every request carries the layout that the caller has leased.

namespace abacus {

// One form of one file's data. Truncating to nothing or converting a file gives it a new one.
struct ContentId {
  InodeId inode{};
  // The upper half is the session that made this content, and the lower that session's own count.
  uint64_t generation = 0;

  auto operator<=>(const ContentId&) const = default;
};

// Stands in a frozen layout for the generations that it no longer has. It holds nothing.
constexpr uint64_t kNoGeneration = UINT64_MAX;

// The stripes of a content from `firstStripe` up to `endStripe`.
struct ContentPart {
  InodeId inode{};
  uint64_t generation = 0;
  uint64_t firstStripe = 0;
  uint64_t endStripe = 0;

  ContentId content() const { return {inode, generation}; }
  auto operator<=>(const ContentPart&) const = default;
};

constexpr uint32_t kDefaultUnitBytes = 256 * kKiB;
constexpr size_t kMaxStripeWidth = 16;

// A stretch of a file, which reaches to the next span's first stripe. Its segments go to its groups
// in turn. See volume/spans.h.
struct Span {
  uint64_t firstStripe = 0;
  // The stores know its stripes by this in place of the layout's own. So what a writer left behind
  // in another span's groups is never taken for them.
  uint64_t generation = 0;
  std::vector<GroupId> groups;

  bool operator==(const Span&) const = default;
};

// Where a file's data is: in format 1 on `servers`, and since then in `group` and `spans`. What a
// store sees is the layout of one stripe, which has its group's present members in `servers`.
struct Layout {
  ContentId content;
  uint8_t dataUnits = 0;
  uint8_t parityUnits = 0;
  uint32_t unitBytes = 0;
  // As many as a stripe has units, all different.
  std::vector<ServerId> servers;
  // The content holds the file in the form of zstd/slots.h.
  bool compressed = false;
  // It has the stripes before the first span.
  GroupId group{};
  // In the layout of one stripe: the version of the group that `servers` came from.
  uint64_t groupVersion = 0;
  // Ascending.
  std::vector<Span> spans;
  // Runs of stripes that are in other contents, ascending and disjoint. See volume/sharing.h.
  std::vector<ContentPart> shared;

  bool grouped() const { return group != GroupId{}; }
  GroupStamp stamp() const { return {group, groupVersion}; }
  size_t width() const { return size_t{dataUnits} + parityUnits; }
  uint64_t stripeBytes() const { return uint64_t{dataUnits} * unitBytes; }
  uint64_t fileBytesPerStripe() const { return stripeBytes() / (compressed ? 2 : 1); }
  // Data units come first. They rotate, so that parity is spread over all the servers.
  ServerId serverOf(uint64_t stripe, size_t unit) const {
    return servers[(stripe + unit) % servers.size()];
  }
  bool operator==(const Layout&) const = default;
};

// EINVAL unless it describes a stripe that can be stored.
Status validate(const Layout& layout);

struct Range {
  uint64_t offset = 0;
  uint64_t length = 0;

  uint64_t end() const { return offset + length; }
  bool operator==(const Range&) const = default;
};

struct Extent {
  uint64_t offset = 0;
  Chain data;

  uint64_t end() const { return offset + data.size(); }
};

// The most data in one request or reply, which is also the largest stripe.
constexpr uint64_t kMaxContentBytes = 4 * kMiB;

// These wait for as long as too many servers are down. EIO means damage beyond repair. Write, Offer
// and Zero take a layout without shared runs.
namespace content {

// What a reader that holds the file's lease knows beyond its request. A read without one is never
// answered from a copy.
struct ReadScope {
  // Names, on the reader's node, a time in which nobody has written the stripes that are being
  // read. 0 if the reader itself may have.
  uint64_t tenure = 0;
  // The stripes around them that the file has, and that the layout is good for.
  uint64_t firstStripe = 0;
  uint64_t endStripe = 0;
};

// Gives exactly the range, with zeros for holes.
struct Read {
  static constexpr std::string_view kName = "content.read";
  using Reply = Chain;
  Layout layout;
  Range range;
  std::optional<ReadScope> scope;
};

// The same with the holes left out, though with a scope some may come as zeros.
struct ReadExtents {
  static constexpr std::string_view kName = "content.read-extents";
  using Reply = std::vector<Extent>;
  Layout layout;
  Range range;
  std::optional<ReadScope> scope;
};

// Durable when answered, and atomic within each stripe. ENOSPC or any other failure leaves each
// stripe either as it was or as asked.
struct Write {
  static constexpr std::string_view kName = "content.write";
  using Reply = Done;
  RequestId id;
  Layout layout;
  // Who holds the file's exclusive lease. EKEYEXPIRED if that session has been fenced.
  SessionId holder{};
  // Ascending and disjoint.
  std::vector<Extent> extents;
  // What is stored from this offset on does not matter, so it need not be read first and may become
  // zeros. Stripes that no extent touches are left alone. With 0, each stripe that an extent
  // touches is replaced whole.
  uint64_t keepBelow = UINT64_MAX;
};

struct OfferOutcome {
  bool written = false;
  // Disks that answered much later than the others, or not at all, and disks that had no room.
  std::vector<ServerId> slow;
  std::vector<ServerId> full;
};

// A Write to stripes that hold nothing yet, which the caller could as well put in other groups. It
// is declined when a disk is full. The stripes may then hold anything, now or later.
struct Offer {
  static constexpr std::string_view kName = "content.offer";
  using Reply = OfferOutcome;
  RequestId id;
  // Not compressed.
  Layout layout;
  SessionId holder{};
  std::vector<Extent> extents;
  // Decline it also when a disk is slow or down.
  bool hasty = false;
};

// Turns the range into a hole, durably. Costs by what is stored there, not by its length.
struct Zero {
  static constexpr std::string_view kName = "content.zero";
  using Reply = Done;
  RequestId id;
  Layout layout;
  SessionId holder{};
  Range range;
};

// Copies those of the stripes that are in shared runs to the layout's own generations, durably.
// Together they are at most kMaxContentBytes.
struct Unshare {
  static constexpr std::string_view kName = "content.unshare";
  using Reply = Done;
  RequestId id;
  Layout layout;
  SessionId holder{};
  uint64_t firstStripe = 0;
  uint64_t endStripe = 0;
  // A write to make in the copy, if that is of one shared stripe of an uncompressed content.
  std::vector<Extent> extents;
};

// The first stretch of data that ends after `from`, clipped to start no earlier, or an empty range
// if there is none. It may stop short of the next hole, and may count a hole as data.
struct FindData {
  static constexpr std::string_view kName = "content.find-data";
  using Reply = Range;
  Layout layout;
  uint64_t from = 0;
};

}  // namespace content
}  // namespace abacus
