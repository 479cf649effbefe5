#pragma once

#include <fuse_lowlevel.h>

#include <memory>
#include <optional>
#include <string>
#include <unordered_map>

#include "fs/client/client.h"
#include "fs/fuse/call.h"
#include "fs/fuse/close_backlog.h"
#include "fs/fuse/control/control.h"
#include "fs/fuse/handles.h"
#include "fs/fuse/kernel_cache.h"
#include "fs/fuse/mapped_files.h"
#include "fs/fuse/moved_directories.h"
#include "fs/fuse/newer_requests.h"
#include "fs/fuse/own_mount.h"
#include "fs/fuse/rename_watch.h"
#include "fs/fuse/write_probe.h"

namespace abacus::fuse {

// Translates the kernel's requests into calls on a Client. The kernel checks permissions.
//
// Inode ids are permanent, so lookup counts are not kept and FORGET is ignored.
class Adaptor {
 public:
  Adaptor(SystemLoop& loop, Client& client, const OwnMount& mount)
      : loop_(loop),
        client_(client),
        mount_(mount),
        moved_(loop, client, mount.path()),
        renames_(client.clock()),
        backlog_(client),
        probe_(loop) {}

  // For fuse_session_new, with this as the user data. Then call attach().
  static fuse_lowlevel_ops operations();
  void attach(fuse_session* kernel);
  // Where the next request is to be read. A large write takes the buffer with it.
  Bytes& requestBuffer();
  NewerRequests& newerRequests() { return newerRequests_; }
  // Hands the client all data that is still in the kernel. Requests must be answered meanwhile.
  Task<> collectWrites();
  // Ends the work of the adaptor's helper threads. They may be waiting for the kernel, so its
  // requests must still be answered until this returns.
  Task<> drain();
  // Fails the requests that are waiting and closes all files.
  void stop();

 private:
  template <typename... Parameters, typename... Arguments>
  static void run(fuse_req_t request, fuse_ino_t inode, Exit exit,
                  Task<Status> (Adaptor::*operation)(Call&, Parameters...),
                  Arguments&&... arguments);
  static Adaptor& of(fuse_req_t request);
  static InodeId inodeAt(fuse_req_t request, fuse_ino_t node) {
    return inodeOf(of(request).client_, node);
  }
  static FileRef fileOf(fuse_req_t request, const fuse_file_info* info);
  static void addNameOperations(fuse_lowlevel_ops& table);
  static void addAttributeOperations(fuse_lowlevel_ops& table);
  static void addDirectoryOperations(fuse_lowlevel_ops& table);
  static void addFileOperations(fuse_lowlevel_ops& table);
  static void addWriteOperations(fuse_lowlevel_ops& table);
  static void addLockOperations(fuse_lowlevel_ops& table);
  static void addFilterOperations(fuse_lowlevel_ops& table);

  // name_operations.cc
  Task<Status> lookup(Call& call, std::string name);
  Task<Status> make(Call& call, directory::Create request);
  Task<Status> link(Call& call, directory::Link request);
  Task<Status> remove(Call& call, directory::Remove request);
  Task<Status> rename(Call& call, directory::Rename request, bool whiteout);
  Task<Status> readLink(Call& call);
  static directory::Create creation(fuse_req_t request, fuse_ino_t parent, const char* name,
                                    mode_t mode);
  void replyEntry(Call& call, const std::string& name, const directory::Found& found);

  // attribute_operations.cc
  Task<Status> getAttributes(Call& call, FileRef reader);
  Task<Status> lookupByHandle(Call& call, bool parent);
  // For relatime and strictatime: sets the access time, if a read now should. A failure is ignored.
  Task<> noteAccess(InodeId inode, int openFlags);
  Task<Status> setAttributes(Call& call, struct stat wanted, int fields);
  Task<Status> getXattr(Call& call, std::string name, size_t room);
  Task<Status> listXattrs(Call& call, size_t room);
  Task<Status> setXattr(Call& call, directory::SetXattr request);
  Task<Status> statVolume(Call& call);
  Task<Result<versions::UsageReport>> quotasAt(InodeId inode, Inode record);
  static Status replyValue(Call& call, std::string_view value, size_t room);

  // directory_operations.cc
  Task<Status> openDirectory(Call& call, int flags);
  Task<Status> readDirectory(Call& call, std::shared_ptr<DirectoryHandle> handle, size_t room,
                             uint64_t offset, bool plus);
  Task<Status> fetchAt(InodeId directory, ListingCursor& listing, uint64_t position, bool plus);
  Task<Status> syncDirectory(Call& call);

  // file_operations.cc
  Task<Status> open(Call& call, int flags);
  Task<Status> create(Call& call, directory::Create request, int flags);
  fuse_file_info adopt(std::unique_ptr<OpenFile> file, const Inode& record, int flags);
  void close(uint64_t number);
  Task<Status> read(Call& call, FileRef handle, Range range, bool intoPages);
  Task<Status> flush(Call& call, FileRef handle, uint64_t lockOwner);
  Task<Status> release(Call& call, fuse_file_info info);
  Task<Status> sync(Call& call, FileRef handle, bool dataOnly);
  Task<Status> allocate(Call& call, FileRef handle, int mode, Range range);
  Task<Status> seek(Call& call, FileRef handle, uint64_t offset, int whence);
  Task<Status> copy(Call& call, FileRef source, Range range, FileRef target, uint64_t offset);

  // write_operations.cc
  Task<Status> write(Call& call, KernelWrite piece);
  Task<Status> applyWrite(KernelWrite& write);
  // Takes `piece` and returns true if more requests of the same system call are to come.
  Task<bool> holdIfCut(Call& call, KernelWrite& piece, Range unfinished);
  Task<> applyWhenDue(InodeId inode, std::shared_ptr<HeldWrite> held);
  std::shared_ptr<HeldWrite> heldWrite(InodeId inode) const;
  // Returns once what is held for the file has been applied. Whatever the kernel does under the
  // file's lock calls this first, since the lock shows that the held call is over.
  Task<> applyHeldWrite(InodeId inode);

  // sync_operations.cc
  static bool precedesSyncfs(const Call& call, int flags);
  Task<Status> syncMount();
  // For -o sync and -o dirsync: waits until the change that `call` has made is durable.
  Task<Status> syncChange(Call& call);

  // unnamed_operations.cc
  Task<Status> createUnnamed(Call& call, directory::Create request, int flags);
  Task<Result<directory::Found>> linkUnnamed(directory::Link request);
  // Call it whenever a file has been closed.
  void removeIfUnnamed(InodeId inode);
  Task<> removeUnnamed(InodeId inode);

  // lock_operations.cc
  Task<Status> testLock(Call& call, FileLock lock);
  Task<Status> setLock(Call& call, FileRef handle, FileLock lock, bool wait);

  // control_operations.cc
  Task<Status> replyStatus(Call& call, std::string part, size_t room);
  Task<Result<StatusReport>> takeStatus(Call& call, control::Scope scope);
  Task<Status> pin(Call& call, std::string encoded);

  // filter_operations.cc
  Task<Status> controlFilter(Call& call, FileRef handle, unsigned command, std::string encoded);
  Task<Result<filter::Output>> readFilter(FileRef handle, unsigned command, std::string encoded);
  Task<Status> makeView(Call& call, std::string encoded);
  // With an error, the output is its message.
  static void replyPacket(Call& call, int error, const filter::Output& output);

  // upkeep_operations.cc
  Task<Status> askManager(Call& call, std::string request, size_t room);
  Task<Status> untilManagerAnswers();

  // version_operations.cc
  Task<Status> controlVersions(Call& call, std::shared_ptr<DirectoryHandle> handle,
                               unsigned command, std::string request);
  Task<Result<std::string>> answerVersions(Call& call, DirectoryHandle& handle,
                                           std::string request);
  Task<Result<std::string>> runTransaction(versions::Actor actor, DirectoryHandle& handle,
                                           std::string verb);
  template <typename Request>
  Task<Result<std::string>> relayVersions(versions::Actor actor, std::string body);

  SystemLoop& loop_;
  Client& client_;
  const OwnMount& mount_;
  MovedDirectories moved_;
  RenameWatch renames_;
  CloseBacklog backlog_;
  WriteProbe probe_;
  std::optional<PageCache> pages_;
  std::optional<KernelCache> cache_;
  std::optional<MappedFiles> mapped_;
  Bytes requestBuffer_;
  NewerRequests newerRequests_;
  // The open files that O_TMPFILE has made here, and that have not been linked.
  std::set<InodeId> unnamed_;
  uint64_t lastHandle_ = 0;
  std::unordered_map<uint64_t, FileRef> files_;
  std::unordered_map<uint64_t, std::shared_ptr<DirectoryHandle>> directories_;
  std::unordered_map<InodeId, std::shared_ptr<HeldWrite>> heldWrites_;
  LruMap<std::string, std::string> statusSnapshots_{16};
  TaskGroup calls_;
};

template <typename... Parameters, typename... Arguments>
void Adaptor::run(fuse_req_t request, fuse_ino_t inode, Exit exit,
                  Task<Status> (Adaptor::*operation)(Call&, Parameters...),
                  Arguments&&... arguments) {
  Adaptor& self = of(request);
  auto call = std::make_unique<Call>(request, inodeOf(self.client_, inode), exit);
  Task<Status> task = (self.*operation)(*call, std::forward<Arguments>(arguments)...);
  self.calls_.spawn(Call::supervise(self.client_, std::move(call), std::move(task)));
}

}  // namespace abacus::fuse
