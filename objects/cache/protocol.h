#pragma once

#include <optional>
#include <string_view>

#include "volume/inode.h"

// What the top of a file's stack answers. Unlike content, a file has a size, times and a lease.
namespace abacus::file {

// Short only at the end of the file. At most kMaxContentBytes.
struct Read {
  static constexpr std::string_view kName = "file.read";
  using Reply = Chain;
  InodeId inode{};
  Range range;
  // Other files with the same template, which the reader is likely to want whole.
  std::vector<InodeId> preload;
};

struct Written {
  uint64_t offset = 0;
  // The file's data version before and after.
  uint64_t oldVersion = 0;
  uint64_t newVersion = 0;
  // For Sync::lossesBefore.
  uint64_t losses = 0;
};

// Atomic with respect to every other call. At most kMaxContentBytes.
struct Write {
  static constexpr std::string_view kName = "file.write";
  using Reply = Written;
  RequestId id;
  InodeId inode{};
  uint64_t offset = 0;
  Chain data;
  // Write at the end instead of at `offset`.
  bool append = false;
  // A page of a mapping being written back, which never makes the file longer.
  bool withinSize = false;
  // The writer is not privileged, so the file loses its set-id bits.
  bool dropPrivileges = false;
  // The session under which the caller has a lock on the file, if any. EIO if it has expired.
  SessionId lockedUnder{};
};

// Makes again, all at once, writes that a local log has kept. It is the one call that a paused file
// takes (see Leases::pause), and only a cache object at home answers it. EAGAIN unless the file
// still has a name and that data version.
struct Redo {
  static constexpr std::string_view kName = "file.redo";
  using Reply = Done;
  RequestId id;
  InodeId inode{};
  uint64_t dataVersion = 0;
  // Ascending and disjoint.
  std::vector<Extent> extents;
  FileTime mtime;
  bool dropPrivileges = false;
  SessionId lockedUnder{};
};

struct Resize {
  static constexpr std::string_view kName = "file.resize";
  using Reply = Inode;
  RequestId id;
  InodeId inode{};
  uint64_t size = 0;
  SessionId lockedUnder{};
};

// fallocate(2).
struct Allocate {
  static constexpr std::string_view kName = "file.allocate";
  using Reply = Done;
  RequestId id;
  InodeId inode{};
  Range range;
  bool zero = false;
  bool keepSize = false;
  SessionId lockedUnder{};
};

// The next offset that is in data, or in a hole. ENXIO at or past the end.
struct Seek {
  static constexpr std::string_view kName = "file.seek";
  using Reply = uint64_t;
  InodeId inode{};
  uint64_t offset = 0;
  bool hole = false;
};

// Makes durable what this node has written to the file. With `dataOnly`, times may lag.
struct Sync {
  static constexpr std::string_view kName = "file.sync";
  using Reply = Done;
  InodeId inode{};
  bool dataOnly = false;
  // From an earlier Write on this node: also fail if anything written since then has been lost.
  std::optional<uint64_t> lossesBefore;
};

struct Stat {
  static constexpr std::string_view kName = "file.stat";
  using Reply = Inode;
  InodeId inode{};
};

}  // namespace abacus::file
