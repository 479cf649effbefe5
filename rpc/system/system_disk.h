#pragma once

#include <string>

#include "rpc/system/disk_fault.h"
#include "rpc/system/workers.h"
#include "rpc/task/disk.h"

namespace abacus {

// A Disk in a directory, which is created by the first open. Each index is a subdirectory. Must
// outlive its files.
class SystemDisk final : public Disk {
 public:
  SystemDisk(SystemLoop& loop, std::string directory);

  // Call it before the first open. A failure then shows in failure(), and the process goes on.
  void containFailures() { fault_->contain(); }

  Result<std::unique_ptr<Index>> openIndex(const std::string& name, uint64_t memoryBytes) override;
  Result<std::unique_ptr<File>> openFile(const std::string& name) override;
  // Indexes are not listed.
  Result<std::vector<std::string>> listFiles() override;
  Status removeFile(const std::string& name) override;
  Task<Result<std::unique_ptr<File>>> openFileInBackground(std::string name) override;
  Task<Status> removeFileInBackground(std::string name) override;
  Task<> probe() override;
  Space space() override;
  std::optional<Error> failure() override { return fault_->first(); }

 private:
  // The device and the inode of a directory.
  using Place = std::pair<uint64_t, uint64_t>;

  static Result<Place> placeOf(const std::string& directory);
  std::function<void()> presenceCheck() const;
  std::string pathOf(const std::string& name) const { return directory_ + "/" + name; }

  SystemLoop& loop_;
  std::string directory_;
  std::shared_ptr<DiskFault> fault_ = std::make_shared<DiskFault>();
  // Where the directory was at the first open, on a disk that contains its failures.
  std::optional<Place> place_;
  // Three pools, so that reads and syncs do not queue behind a burst of writes. There are few
  // writers, because the kernel lets only one thread at a time write to a file.
  Workers readers_;
  Workers writers_;
  Workers syncers_;
  // A probe that queued behind other work would take a busy disk for a frozen one.
  Workers prober_;
};

}  // namespace abacus
