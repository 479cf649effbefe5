#pragma once

#include <sys/types.h>

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "fs/client/client.h"

// What the adaptor keeps of the kernel's open files and directories, and of writes through them.
namespace abacus::fuse {

struct FileHandle {
  std::unique_ptr<OpenFile> file;
  int flags = 0;
  // Reads and writes through this handle bypass the kernel's page cache.
  bool direct = false;
  // What has been written through this handle since it was last synced or closed.
  uint64_t unsyncedBytes = 0;
  // What has been applied of a write call that may have more requests to come.
  Range unfinished;
  // The owners of range locks taken through this handle. FLUSH removes a process's; those left at
  // RELEASE belong to the open file description (OFD locks).
  std::set<uint64_t> lockOwners;

  std::shared_ptr<FilterStream> filtered;
};
using FileRef = std::shared_ptr<FileHandle>;

// The kernel names a position in a listing by the count of entries before it, but the volume lists
// by name, so this maps one to the other.
struct ListingCursor {
  InodeId parent{};
  // The entries from position `first` on, as far as they have been fetched.
  uint64_t first = 0;
  std::deque<NamedEntry> window;
  // The name to fetch on from, or nothing at the end.
  std::optional<std::string> next = "";
  // Where each fetch began, so that seekdir can go back.
  std::map<uint64_t, std::string> marks;
};

// An open directory.
struct DirectoryHandle {
  InodeId inode{};
  // Who opened it, and how.
  uint32_t uid = 0;
  int flags = 0;
  ListingCursor listing;

  // For a command: the rest of the reply to its last request, and the transaction that it began.
  Chain unsent;
  std::unique_ptr<OpenTransaction> transaction;
};

// One WRITE request, or several of one system call put together.
struct KernelWrite {
  FileRef handle;
  file::Write request;
  // The descriptor's, with any that the call added.
  int flags = 0;
  // The kernel also puts the bytes in its page cache.
  bool throughPages = false;
  // Of the file's data, once the write has been applied.
  uint64_t version = 0;

  Range range() const { return {request.offset, request.data.size()}; }
};

// The start of a write call, which waits for the rest.
struct HeldWrite {
  KernelWrite write;
  pid_t thread = 0;
  // Of the whole call.
  uint64_t length = 0;
  // It is being applied, and takes no more.
  bool due = false;
  Status outcome = Done{};
  WaitList changed;

  bool continuesWith(pid_t caller, const KernelWrite& next) const {
    return !due && caller == thread && next.handle == write.handle &&
           next.request.offset == write.range().end() &&
           write.range().length + next.range().length <= length;
  }
  // Whether a read must see it first: its call is over, or the read would put the old bytes in a
  // page that the kernel believes to be up to date.
  bool precedesRead(pid_t caller, Range range) const {
    return caller == thread || (write.throughPages && range.offset < write.range().end() &&
                                write.range().offset < range.end());
  }
};

}  // namespace abacus::fuse
