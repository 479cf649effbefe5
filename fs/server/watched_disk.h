#pragma once

#include <deque>

#include "rpc/task/disk.h"

namespace abacus {

// Forwards to another Disk, and notices when that one stops answering. It must outlive the indexes
// and files that it opens.
class WatchedDisk final : public Disk {
 public:
  explicit WatchedDisk(Disk& disk) : disk_(disk) {}

  // Call it at a steady pace. Returns for how many calls in a row operations of some kind have been
  // waiting and none of that kind has finished. So a long queue that moves is no stall, and reads
  // that the page cache answers do not hide one.
  int countStalledTicks();

  Result<std::unique_ptr<Index>> openIndex(const std::string& name, uint64_t memoryBytes) override;
  Result<std::unique_ptr<File>> openFile(const std::string& name) override;
  Result<std::vector<std::string>> listFiles() override { return disk_.listFiles(); }
  Status removeFile(const std::string& name) override { return disk_.removeFile(name); }
  Task<Result<std::unique_ptr<File>>> openFileInBackground(std::string name) override;
  Task<Status> removeFileInBackground(std::string name) override;
  Task<> probe() override;
  Space space() override { return disk_.space(); }
  std::optional<Error> failure() override { return disk_.failure(); }

 private:
  class WatchedFile;
  class WatchedIndex;

  // The operations of one kind.
  struct Lane {
    template <typename T>
    Task<T> watch(Task<T> operation);
    int tick();

    size_t waiting = 0;
    bool progressed = false;
    int stalledTicks = 0;
  };

  Disk& disk_;
  Lane reads_;
  Lane writes_;
  Lane syncs_;
  Lane probes_;
  // The syncs of each index.
  std::deque<Lane> commits_;
};

}  // namespace abacus
