#include <cstdio>

#include "fs/fuse/adaptor.h"

namespace abacus::fuse {
namespace {

directory::RenameLeavingWhiteout withWhiteout(const directory::Rename& move,
                                              const fuse_ctx& caller) {
  const bool replace = move.mode == directory::RenameMode::kReplace;
  return {{},           move.parent, move.name,  move.newParent,
          move.newName, replace,     caller.uid, caller.gid};
}

}  // namespace

directory::Create Adaptor::creation(fuse_req_t request, fuse_ino_t parent, const char* name,
                                    mode_t mode) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  return {{}, inodeAt(request, parent), name, mode, caller.umask, caller.uid, caller.gid};
}

void Adaptor::addNameOperations(fuse_lowlevel_ops& table) {
  table.lookup = [](fuse_req_t request, fuse_ino_t parent, const char* name) {
    const std::string_view wanted = name;
    if (wanted == "." || wanted == "..") {
      return run(request, parent, Exit::kCancel, &Adaptor::lookupByHandle, wanted == "..");
    }
    run(request, parent, Exit::kCancel, &Adaptor::lookup, name);
  };
  table.mknod = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
                   dev_t device) {
    directory::Create node = creation(request, parent, name, mode);
    node.device = static_cast<uint32_t>(device);
    run(request, parent, Exit::kWithdraw, &Adaptor::make, std::move(node));
  };
  table.mkdir = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
    run(request, parent, Exit::kWithdraw, &Adaptor::make,
        creation(request, parent, name, S_IFDIR | (mode & 07777)));
  };
  table.symlink = [](fuse_req_t request, const char* target, fuse_ino_t parent, const char* name) {
    directory::Create node = creation(request, parent, name, S_IFLNK | 0777);
    node.target = target;
    run(request, parent, Exit::kWithdraw, &Adaptor::make, std::move(node));
  };
  table.link = [](fuse_req_t request, fuse_ino_t inode, fuse_ino_t parent, const char* name) {
    run(request, parent, Exit::kWithdraw, &Adaptor::link,
        directory::Link{{}, inodeAt(request, parent), name, inodeAt(request, inode)});
  };
  table.unlink = [](fuse_req_t request, fuse_ino_t parent, const char* name) {
    run(request, parent, Exit::kWithdraw, &Adaptor::remove,
        directory::Remove{{}, inodeAt(request, parent), name, false});
  };
  table.rmdir = [](fuse_req_t request, fuse_ino_t parent, const char* name) {
    run(request, parent, Exit::kWithdraw, &Adaptor::remove,
        directory::Remove{{}, inodeAt(request, parent), name, true});
  };
  table.rename = [](fuse_req_t request, fuse_ino_t parent, const char* name, fuse_ino_t newParent,
                    const char* newName, unsigned flags) {
    directory::Rename move{
        {}, inodeAt(request, parent), name, inodeAt(request, newParent), newName};
    const bool whiteout = (flags & RENAME_WHITEOUT) != 0;
    const unsigned others = flags & ~static_cast<unsigned>(RENAME_WHITEOUT);
    if (others == RENAME_NOREPLACE) {
      move.mode = directory::RenameMode::kNoReplace;
    } else if (flags == RENAME_EXCHANGE) {
      move.mode = directory::RenameMode::kExchange;
    } else if (others != 0) {
      fuse_reply_err(request, EINVAL);
      return;
    }
    run(request, parent, Exit::kWithdraw, &Adaptor::rename, std::move(move), whiteout);
  };
  table.readlink = [](fuse_req_t request, fuse_ino_t inode) {
    run(request, inode, Exit::kCancel, &Adaptor::readLink);
  };
}

void Adaptor::replyEntry(Call& call, const std::string& name, const directory::Found& found) {
  const fuse_entry_param entry = cache_->entry(call.inode, name, found.inode, found.record);
  call.reply([&](fuse_req_t request) { return fuse_reply_entry(request, &entry); });
}

Task<Status> Adaptor::lookup(Call& call, std::string name) {
  const RenameWatch::Lookup asked = renames_.begin(call.caller.pid, call.inode, name);
  if (moved_.isBehind(call.caller.pid)) co_await moved_.untilCaughtUp(call.caller.pid);
  Result<directory::Found> found = co_await client_.lookup(call.inode, name);
  const auto changedParent = [&] {
    return found && found->record.isDirectory() && cache_->parentChanged(found->inode, call.inode);
  };
  // If this lookup is part of a rename that another mount has just made too, ESTALE makes the
  // kernel start the rename again, so that it fails here as it should. For a directory under a new
  // parent the kernel does that by itself.
  if (renames_.overtaken(asked, found, *cache_) && !changedParent()) {
    const bool renaming = co_await call.isPartOfRename(client_.clock());
    if (renaming) {
      renames_.noteRefused(asked);
      // The kernel's next try then begins with a GETATTR of the directory.
      cache_->withholdAttributes(call.inode);
      co_return Error{ESTALE};
    }
    found = co_await client_.lookup(call.inode, name);
  }
  if (found) {
    if (changedParent()) {
      moved_.notice(found->inode, call.caller.pid);
      // The kernel's next try then begins with a GETATTR, in which it holds no directory lock and
      // can be made to wait for the move.
      cache_->dropAttributes(call.inode);
    }
    replyEntry(call, name, *found);
  } else if (found.code() == ENOENT) {
    const fuse_entry_param entry = cache_->missingEntry(call.inode, name);
    call.reply([&](fuse_req_t request) { return fuse_reply_entry(request, &entry); });
  } else {
    co_return found.error();
  }
  co_return Done{};
}

Task<Status> Adaptor::make(Call& call, directory::Create request) {
  const directory::Found made = CO_TRY(co_await client_.create(request));
  if (mount_.flags().syncNames) CO_TRY(co_await syncChange(call));
  replyEntry(call, request.name, made);
  co_return Done{};
}

Task<Status> Adaptor::link(Call& call, directory::Link request) {
  Task<Result<directory::Found>> linking =
      unnamed_.contains(request.inode) ? linkUnnamed(request) : client_.link(request);
  const directory::Found linked = CO_TRY(co_await linking);
  if (mount_.flags().syncNames) CO_TRY(co_await syncChange(call));
  replyEntry(call, request.name, linked);
  co_return Done{};
}

Task<Status> Adaptor::remove(Call& call, directory::Remove request) {
  renames_.noteGone(request.parent, request.name);
  CO_TRY(co_await client_.remove(std::move(request)));
  if (mount_.flags().syncNames) CO_TRY(co_await syncChange(call));
  co_return Done{};
}

Task<Status> Adaptor::rename(Call& call, directory::Rename request, bool whiteout) {
  renames_.noteGone(request.parent, request.name);
  renames_.noteGone(request.newParent, request.newName);
  Task<Status> renaming = whiteout
                              ? client_.renameLeavingWhiteout(withWhiteout(request, call.caller))
                              : client_.rename(std::move(request));
  CO_TRY(co_await renaming);
  if (mount_.flags().syncNames) CO_TRY(co_await syncChange(call));
  co_return Done{};
}

Task<Status> Adaptor::readLink(Call& call) {
  const Inode record = CO_TRY(co_await client_.stat(call.inode));
  call.reply(
      [&](fuse_req_t request) { return fuse_reply_readlink(request, record.target.c_str()); });
  co_return Done{};
}

}  // namespace abacus::fuse
