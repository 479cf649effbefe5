#include <fcntl.h>

#include "fs/fuse/adaptor.h"
#include "rpc/task/log.h"

// Files made by O_TMPFILE. The kernel itself refuses to link one that was opened with O_EXCL.
namespace abacus::fuse {

Task<Status> Adaptor::createUnnamed(Call& call, directory::Create request, int flags) {
  const directory::CreateUnnamed creation{{},          request.parent, request.mode, request.umask,
                                          request.uid, request.gid};
  for (;;) {
    const directory::Found made = CO_TRY(co_await client_.createUnnamed(creation));
    call.exit = Exit::kFinish;
    Inode record;
    auto file = co_await client_.open(made.inode, call.caller.uid, true, &record);
    // The server that made it let go of it before this client had it, so it was deleted.
    if (file.code() == ESTALE) continue;
    unnamed_.insert(made.inode);
    if (!file) {
      removeIfUnnamed(made.inode);
      co_return file.error();
    }
    const fuse_file_info info = adopt(file.take(), record, flags & ~O_TMPFILE);
    const fuse_entry_param entry = cache_->entry(call.inode, request.name, made.inode, record);
    if (!call.reply([&](fuse_req_t each) { return fuse_reply_create(each, &entry, &info); })) {
      close(info.fh);
    }
    co_return Done{};
  }
}

Task<Result<directory::Found>> Adaptor::linkUnnamed(directory::Link request) {
  const directory::LinkUnnamed linking{{}, request.parent, request.name, request.inode};
  Result<directory::Found> linked = co_await client_.linkUnnamed(linking);
  if (linked) unnamed_.erase(request.inode);
  co_return linked;
}

void Adaptor::removeIfUnnamed(InodeId inode) {
  if (!unnamed_.contains(inode) || pages_->isOpen(inode)) return;
  unnamed_.erase(inode);
  calls_.spawnUncharged(removeUnnamed(inode));
}

// If this fails, the manager deletes the file once this client gives up its lease.
Task<> Adaptor::removeUnnamed(InodeId inode) {
  const Status removed = co_await client_.removeUnnamed(inode);
  if (!removed) logDebug("cannot remove a temporary file: ", removed.error().describe());
}

}  // namespace abacus::fuse
