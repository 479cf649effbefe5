#pragma once

#include "fs/server/marker.h"
#include "rpc/system/os.h"

namespace abacus {

// A DIR of 'abacus serve --disk'. It holds:
//
//   identity   the format version, the disk's id and the volume's
//   data/      the Disk
//
// The directory of a server that joined a volume will do as well, and stays fit to be served.
class DiskDirectory {
 public:
  enum class Kind : uint8_t { kMissing, kEmpty, kDisk, kServer };

  explicit DiskDirectory(std::string path) : path_(std::move(path)) {}

  const std::string& path() const { return path_; }
  std::string dataPath() const { return path_ + "/data"; }
  // These two are known after open().
  Kind kind() const { return kind_; }
  uint64_t diskId() const { return diskId_; }

  // Locks the directory if it exists, and changes nothing.
  Status open(const std::string& volumeId);
  // Whether open() gave this because the wrong directory was named, and not for a fault of the
  // disk.
  static bool isMistake(const Error& error);
  // Unlocks it, so that its filesystem can be unmounted.
  void release() { lock_ = {}; }
  // Makes a new disk, once open() has found none.
  Status create(const std::string& volumeId);
  // Makes it a new disk, once its store has been set aside.
  Status renew();

 private:
  Status openAsServer(const std::string& volumeId);
  Status checkVolume(const std::string& found, const std::string& wanted) const;

  std::string path_;
  Descriptor lock_;
  Kind kind_ = Kind::kMissing;
  uint64_t diskId_ = 0;
  Marker::Fields fields_;
};

}  // namespace abacus
