#include "fs/client/inode_status.h"

namespace abacus {
namespace {

constexpr uint64_t kDirectoryBytes = 4096;

timespec asTimespec(const FileTime& time) { return {time.seconds, time.nanos}; }

}  // namespace

struct stat asStat(InodeId inode, const Inode& record) {
  struct stat status {};
  status.st_ino = static_cast<ino_t>(inode);
  status.st_mode = record.mode;
  status.st_nlink = record.trueLinks();
  status.st_uid = record.uid;
  status.st_gid = record.gid;
  status.st_rdev = record.device;
  const uint64_t size = record.isDirectory() ? kDirectoryBytes : record.size + record.target.size();
  const uint64_t allocated = record.isFile() && record.sparse ? record.allocatedBytes : size;
  status.st_size = static_cast<off_t>(size);
  status.st_blocks = static_cast<blkcnt_t>((allocated + 4095) / 4096 * 8);
  status.st_blksize = record.isFile() ? 128 * kKiB : 32 * kKiB;
  status.st_atim = asTimespec(record.atime);
  status.st_mtim = asTimespec(record.mtime);
  status.st_ctim = asTimespec(record.ctime);
  return status;
}

}  // namespace abacus
