#pragma once

#include <deque>
#include <map>

#include "fs/client/log/records.h"

namespace abacus::local_log {

// What a log's records add up to: the synced writes that the servers may lack.
class Backlog {
 public:
  struct File {
    // Oldest first, and never empty.
    std::deque<Delta> deltas;
    Lineage lineage;
    bool removed = false;

    const Delta& latest() const { return deltas.back(); }
    // The bytes that the deltas leave, ascending and disjoint.
    std::vector<Extent> merged() const;
  };

  void apply(Record record);
  // Records that would make this backlog from an empty one.
  std::vector<Record> records() const;

  // Null if it has nothing of that file. Good until the next apply().
  const File* find(InodeId inode) const;
  const std::map<InodeId, File>& files() const { return files_; }
  uint64_t dataBytes() const { return dataBytes_; }
  // At least what it takes in memory, and on the disk.
  uint64_t weight() const { return weight_; }

 private:
  std::map<InodeId, File> files_;
  uint64_t dataBytes_ = 0;
  uint64_t weight_ = 0;
};

// About what keeping an extent takes beside its bytes.
constexpr uint64_t kExtentWeight = 128;

// What those writes leave when they are made in order, ascending and disjoint. No extent is longer
// than kMaxContentBytes.
std::vector<Extent> mergeWrites(const std::vector<Extent>& writes);

}  // namespace abacus::local_log
