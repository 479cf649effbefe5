#pragma once

#include "fs/client/log/backlog.h"
#include "rpc/task/disk.h"

// How records lie in one of a log's two files. A frame is a CRC32C of the rest of it, the length of
// its record, its generation's salt, its number in the generation, and the record. A frame with no
// record marks the end, and the next write replaces it.
namespace abacus::local_log {

constexpr uint64_t kFrameHeadBytes = 24;

// The place of a generation's next frame.
struct Cursor {
  // Random, so that no frame of an earlier generation is taken for one of this.
  uint64_t salt = 0;
  uint64_t number = 0;
  uint64_t offset = 0;
};

// Frames the records and marks the end. The result belongs at the cursor, which moves to that mark.
Chain frameRecords(const std::vector<Chain>& records, Cursor& cursor);

// What one file was found to hold.
struct Generation {
  // Nothing was ever written at its start.
  bool blank = false;
  // Nothing if it is blank or damaged.
  std::optional<Header> header;
  // It has its header, and all that it carried over.
  bool whole = false;
  // The offset at which its frames stop, unless that is at the mark of the end.
  std::optional<uint64_t> tear;
  Backlog backlog;
};

// Fails if the file cannot be read or has a newer format, and not if it is damaged.
Task<Result<Generation>> readGeneration(File& file);

}  // namespace abacus::local_log
