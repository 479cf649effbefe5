#include "fs/library/file_state.h"

#include "rpc/task/text.h"

namespace abacus::library {
namespace {

// A reader going forward calls the cache object at least this often, so that it reads ahead.
constexpr uint64_t kMostUnseenBytes = 128 * kKiB;
constexpr uint64_t kReadPieceBytes = kMaxContentBytes - kMostUnseenBytes;
constexpr size_t kMostPipelinedCalls = 1024;
constexpr uint64_t kMostPipelinedBytes = 64 * kMiB;

}  // namespace

Status LoopFile::checkReadable() const {
  if ((flags_ & O_ACCMODE) == O_WRONLY) return Error{EBADF, "it is not open for reading"};
  return Done{};
}

Status LoopFile::checkWritable() const {
  if ((flags_ & O_ACCMODE) == O_RDONLY) return Error{EBADF, "it is not open for writing"};
  return Done{};
}

std::optional<Chain> LoopFile::readCached(Range range) {
  const bool continues = range.offset == unseen_.end();
  if (!checkReadable() || range.length > kMaxContentBytes ||
      (continues && unseen_.length + range.length > kMostUnseenBytes)) {
    return std::nullopt;
  }
  std::optional<Chain> data = file_->readCached(range);
  if (!data) return data;
  if (continues) {
    unseen_.length += data->size();
  } else {
    unseen_ = {range.offset + data->size(), 0};
  }
  return data;
}

Task<Result<size_t>> LoopFile::read(Range range, char* buffer) {
  CO_TRY(checkReadable());
  size_t done = 0;
  while (done < range.length && range.offset < kMaxFileBytes) {
    const Range piece{range.offset + done, std::min(range.length - done, kReadPieceBytes)};
    const uint64_t before = piece.offset == unseen_.end() ? unseen_.length : 0;
    unseen_ = {piece.end(), 0};
    const Range shown{piece.offset - before, before + piece.length};
    Chain data = CO_TRY(co_await file_->read(shown));
    data = data.slice(before);
    data.copyTo(buffer + done);
    done += data.size();
    if (data.size() < piece.length) break;
  }
  co_return done;
}

Task<Result<uint64_t>> LoopFile::write(std::optional<uint64_t> offset, Chain data) {
  CO_TRY(checkWritable());
  if (!offset && data.size() > kMaxContentBytes) {
    co_return Error{
        EINVAL, concat("an append is longer than the limit of ", kMaxContentBytes / kMiB, " MiB")};
  }
  if (offset > kMaxFileBytes - data.size()) co_return Error{EFBIG};
  uint64_t start = 0;
  size_t done = 0;
  do {
    file::Write request{.offset = offset.value_or(0) + done,
                        .data = data.slice(done, kMaxContentBytes),
                        .append = !offset,
                        .dropPrivileges = !privileged_};
    const file::Written written = CO_TRY(co_await file_->write(std::move(request)));
    if (done == 0) start = written.offset;
    done += kMaxContentBytes;
  } while (done < data.size());
  CO_TRY(co_await syncIfAsked());
  co_return start;
}

Task<Status> LoopFile::writeBehind(uint64_t offset, Chain data) {
  const Result<uint64_t> written = co_await write(offset, std::move(data));
  if (written) co_return Done{};
  failure_ = written.error();
  co_return failure_;
}

Task<Status> LoopFile::sync() {
  CO_TRY(co_await file_->sync(false));
  co_return std::exchange(failure_, Done{});
}

Task<Status> LoopFile::syncIfAsked() {
  if ((flags_ & O_DSYNC) == 0) return finished<Status>(Done{});
  return file_->sync((flags_ & O_SYNC) != O_SYNC);
}

Task<Status> LoopFile::truncate(uint64_t size) {
  CO_TRY(checkWritable());
  const Inode record = CO_TRY(co_await file_->resize(size));
  const uint32_t privileges =
      record.mode & (S_ISUID | ((record.mode & S_IXGRP) != 0 ? S_ISGID : 0));
  if (!privileged_ && privileges != 0) {
    const directory::SetAttributes request{.inode = file_->id(), .mode = record.mode & ~privileges};
    CO_TRY(co_await client_.setAttributes(request));
  }
  co_return co_await syncIfAsked();
}

Task<Result<uint64_t>> LoopFile::copyFrom(LoopFile& source, Range range, uint64_t offset) {
  CO_TRY(checkWritable());
  CO_TRY(source.checkReadable());
  if (offset > kMaxFileBytes) co_return Error{EFBIG};
  const Inode record = CO_TRY(co_await source.stat());
  if (isView(record)) co_return Error{EOPNOTSUPP, "a view can be read, but not copied from"};
  range.length = std::min(range.length, record.size - std::min(record.size, range.offset));
  if (source.file_->id() == file_->id() && offset < range.end() &&
      range.offset < offset + range.length) {
    co_return Error{EINVAL, "the ranges overlap"};
  }
  uint64_t done = 0;
  while (done < range.length) {
    const Range rest{range.offset + done, range.length - done};
    const uint64_t copied =
        CO_TRY(co_await source.file_->copyTo(*file_, rest, offset + done, !privileged_));
    if (copied == 0) break;
    done += copied;
  }
  CO_TRY(co_await syncIfAsked());
  co_return done;
}

uint64_t Pipeline::enter(uint64_t bytes) {
  std::unique_lock lock(mutex_);
  left_.wait(lock, [this] {
    return tickets_.size() < kMostPipelinedCalls && bytes_ < kMostPipelinedBytes;
  });
  bytes_ += std::min(bytes, kMostPipelinedBytes);
  tickets_.insert(++lastTicket_);
  return lastTicket_;
}

void Pipeline::leave(uint64_t ticket, uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  bytes_ -= std::min(bytes, kMostPipelinedBytes);
  tickets_.erase(ticket);
  left_.notify_all();
}

void Pipeline::drain() {
  std::unique_lock lock(mutex_);
  left_.wait(lock,
             [this, last = lastTicket_] { return tickets_.empty() || *tickets_.begin() > last; });
}

}  // namespace abacus::library
