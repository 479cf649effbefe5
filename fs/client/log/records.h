#pragma once

#include <optional>
#include <string>
#include <vector>

#include "volume/inode.h"

// What a local log holds on its disk. See docs/local-log.md.
namespace abacus::local_log {

constexpr uint32_t kFormat = 1;

// The first record of a generation.
struct Header {
  uint32_t format = 0;
  uint64_t generation = 0;
  // This many records follow with what earlier generations still held. Until they are all there,
  // the generation before is the log.
  uint64_t carried = 0;
};

// What was written to a file between two syncs, and what the file was like at the second.
struct Delta {
  uint64_t dataVersion = 0;
  // Ascending and disjoint.
  std::vector<Extent> extents;
  uint64_t size = 0;
  FileTime mtime;
  uint32_t mode = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  InodeId parent{};
  std::string path;
};

// The data versions that the catalog can have for a file if only the log's writer has changed it.
struct Lineage {
  // The last that was known to be committed.
  uint64_t base = 0;
  // The writer's own, which rise within a session. None if `first` is past `last`.
  uint64_t first = 1;
  uint64_t last = 0;
  // Writing back has failed, so a committed version does not show that its data was stored.
  bool failed = false;

  bool isOwn(uint64_t version) const { return first <= version && version <= last; }
  bool includes(uint64_t version) const { return version == base || isOwn(version); }
};

// News of one file. The parts that are set take effect in this order.
struct Record {
  InodeId inode{};
  // The deltas up to this data version are no longer needed.
  uint64_t drainedThrough = 0;
  std::optional<Delta> delta;
  // All the deltas have been written again, and now have this data version.
  uint64_t redoneAs = 0;
  std::optional<Lineage> lineage;
  // The writer is removing the file, so it is no conflict if the file is gone.
  bool removed = false;
};

constexpr uint64_t kEveryVersion = UINT64_MAX;

}  // namespace abacus::local_log
