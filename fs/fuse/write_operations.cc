#include "fs/fuse/adaptor.h"

// Other mounts must never see half of a write call, but the kernel may send one as several
// requests. So each but the last is answered at once and held back, and they are applied as one.
namespace abacus::fuse {
namespace {

// A write this large takes over the request buffer, which saves copying its data.
constexpr size_t kAdoptedBytes = 768 * kKiB;
// The rest of a call may never come: its caller was killed, or its buffer ended in a bad address.
constexpr Duration kHoldPatience = 1s;

}  // namespace

void Adaptor::addWriteOperations(fuse_lowlevel_ops& table) {
  table.write = [](fuse_req_t request, fuse_ino_t inode, const char* data, size_t size,
                   off_t offset, fuse_file_info* info) {
    const bool fromMapping = info->writepage != 0;
    KernelWrite write{fileOf(request, info),
                      {.offset = static_cast<uint64_t>(offset), .withinSize = fromMapping},
                      fromMapping ? 0 : info->flags};
    Bytes& buffer = of(request).requestBuffer_;
    if (size >= kAdoptedBytes) {
      write.request.data = buffer.slice(data - buffer.data(), size);
      buffer = {};
    } else {
      write.request.data = Bytes::copyOf({data, size});
    }
    // The kernel names a lock owner only in writes that bypass its page cache, as O_DIRECT ones do.
    write.throughPages = fromMapping || (!write.handle->direct && info->lock_owner == 0);
    write.request.append = (write.flags & O_APPEND) != 0;
    write.request.dropPrivileges =
        write.handle->direct && !fromMapping && fuse_req_ctx(request)->uid != 0;
    run(request, inode, Exit::kWithdraw, &Adaptor::write, std::move(write));
  };
}

Task<Status> Adaptor::write(Call& call, KernelWrite piece) {
  const size_t size = piece.request.data.size();
  const auto replyWritten = [&call, size] {
    call.reply([size](fuse_req_t request) { return fuse_reply_write(request, size); });
    return Done{};
  };
  // The requests of an O_DIRECT write through a caching handle come side by side, not in turn.
  const bool inTurn = !piece.request.withinSize && (piece.throughPages || piece.handle->direct);
  std::shared_ptr<HeldWrite> held = piece.request.withinSize ? nullptr : heldWrite(call.inode);
  if (held && !held->continuesWith(call.caller.pid, piece)) {
    co_await applyHeldWrite(call.inode);
    held = nullptr;
  }
  if (held) {
    held->write.request.data.append(piece.request.data);
    if (held->write.request.data.size() < held->length) co_return replyWritten();
    call.exit = Exit::kFinish;
    co_await applyHeldWrite(call.inode);
    CO_TRY(held->outcome);
    piece = std::move(held->write);
  } else {
    const auto unfinished = std::exchange(piece.handle->unfinished, {});
    if (inTurn && WriteProbe::mayBeCut(piece.request.offset, size, piece.throughPages,
                                       piece.request.append)) {
      const bool holding = co_await holdIfCut(call, piece, unfinished);
      if (holding) co_return replyWritten();
    }
    CO_TRY(co_await applyWrite(piece));
    call.exit = Exit::kFinish;
  }

  FileHandle& handle = *piece.handle;
  const uint64_t bytes = piece.request.data.size();
  if (mount_.flags().syncAll) piece.flags |= O_SYNC;
  if (!piece.throughPages) co_await pages_->dropOverwritten(call.inode, piece.version);
  // The kernel follows a write through its pages with an FSYNC of its own.
  if (!piece.throughPages && (piece.flags & O_DSYNC) != 0) {
    CO_TRY(co_await handle.file->sync((piece.flags & O_SYNC) != O_SYNC));
  } else if (!piece.request.withinSize) {
    handle.unsyncedBytes += bytes;
  } else if (!backlog_.admit(bytes)) {  // a mapping can outlive its descriptor, so no close follows
    CO_TRY(co_await handle.file->store(true));
  }
  co_return replyWritten();
}

Task<Status> Adaptor::applyWrite(KernelWrite& write) {
  OpenFile& file = *write.handle->file;
  if (write.throughPages) pages_->noteFilled(file.id());
  const file::Written written = CO_TRY(co_await file.write(write.request));
  pages_->noteWritten(file.id(), write.range(), written, write.throughPages);
  write.version = written.newVersion;
  co_return Done{};
}

// Only the first request of a call may start a hold. Holding the last would let the call return
// before anyone could see it.
Task<bool> Adaptor::holdIfCut(Call& call, KernelWrite& piece, Range unfinished) {
  const Range range = piece.range();
  const Range sent = unfinished.length != 0 && unfinished.end() == range.offset
                         ? Range{unfinished.offset, unfinished.length + range.length}
                         : range;
  const auto asked = co_await probe_.inspect(call.caller.pid, range.length, piece.throughPages);
  if (asked && (asked->length <= sent.length || asked->length > kMiB)) co_return false;
  const bool first =
      asked && (piece.throughPages ? asked->offset == range.offset : sent.length == range.length);
  if (!first || heldWrite(call.inode)) {
    piece.handle->unfinished = sent;
    co_return false;
  }
  const auto held = std::make_shared<HeldWrite>();
  held->write = std::move(piece);
  held->thread = call.caller.pid;
  held->length = asked->length;
  heldWrites_[call.inode] = held;
  calls_.spawn(applyWhenDue(call.inode, held));
  co_return true;
}

Task<> Adaptor::applyWhenDue(InodeId inode, std::shared_ptr<HeldWrite> held) {
  if (!held->due) co_await held->changed.waitFor(loop_, kHoldPatience);
  held->due = true;
  KernelWrite& write = held->write;
  const bool whole = write.range().length == held->length;
  if (!whole) write.handle->unfinished = write.range();
  held->outcome = co_await applyWrite(write);
  // The caller has been told that the first part was written.
  if (!held->outcome) client_.metadata().losses().report(inode, held->outcome.code());
  heldWrites_.erase(inode);
  held->changed.wakeAll();
  if (!whole && !write.throughPages) co_await pages_->dropOverwritten(inode, write.version);
}

std::shared_ptr<HeldWrite> Adaptor::heldWrite(InodeId inode) const {
  const auto found = heldWrites_.find(inode);
  return found == heldWrites_.end() ? nullptr : found->second;
}

Task<> Adaptor::applyHeldWrite(InodeId inode) {
  const std::shared_ptr<HeldWrite> held = heldWrite(inode);
  if (!held) co_return;
  if (!std::exchange(held->due, true)) held->changed.wakeAll();
  while (heldWrite(inode) == held) co_await held->changed.wait();
}

}  // namespace abacus::fuse
