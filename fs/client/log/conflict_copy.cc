#include "fs/client/log/conflict_copy.h"

#include "rpc/task/text.h"

namespace abacus::local_log {
namespace {

// Leaves room for the suffix.
constexpr size_t kMostStemBytes = 200;
constexpr int kMostNamesTried = 100;

// A named regular file that has its data, or else null.
Task<Result<std::unique_ptr<OpenFile>>> openIfThere(Client& client, InodeId inode, Inode& record) {
  Result<std::unique_ptr<OpenFile>> file = co_await client.open(inode, 0, false, &record);
  const bool missing =
      file ? record.links == 0 || record.dataLost
           : file.code() == ESTALE || file.code() == EISDIR || file.code() == EINVAL;
  if (missing) co_return std::unique_ptr<OpenFile>();
  co_return std::move(file);
}

Task<Result<bool>> hasBytes(OpenFile* file, const std::vector<Extent>& extents) {
  if (file == nullptr) co_return false;
  for (const Extent& extent : extents) {
    const Chain found = CO_TRY(co_await file->read({extent.offset, extent.data.size()}));
    if (found.flatten().view() != extent.data.flatten().view()) co_return false;
  }
  co_return true;
}

// Holes stay holes.
Task<Status> copyStart(OpenFile& source, OpenFile& target, uint64_t size) {
  for (uint64_t at = 0; at < size;) {
    const Result<uint64_t> data = co_await source.seek(at, false);
    if (data.code() == ENXIO) break;
    at = CO_TRY(data);
    const uint64_t hole = CO_TRY(co_await source.seek(at, true));
    for (const uint64_t end = std::min(hole, size); at < end;) {
      const uint64_t copied = CO_TRY(co_await source.copyTo(target, {at, end - at}, at, true));
      if (copied == 0) co_return Done{};
      at += copied;
    }
  }
  co_return Done{};
}

Task<Status> fillAndLink(Client& client, InodeId draft, OpenFile* source, const Delta& latest,
                         const std::vector<Extent>& extents, const ConflictCopy& place) {
  const std::unique_ptr<OpenFile> copy = CO_TRY(co_await client.open(draft, latest.uid, true));
  if (source != nullptr) CO_TRY(co_await copyStart(*source, *copy, latest.size));
  for (const Extent& extent : extents) {
    file::Write write{.offset = extent.offset, .data = extent.data};
    CO_TRY(co_await copy->write(std::move(write)));
  }
  CO_TRY(co_await copy->resize(latest.size));
  CO_TRY(co_await copy->store(false));
  directory::LinkUnnamed link{{}, place.directory, place.name, draft};
  CO_TRY(co_await client.linkUnnamed(std::move(link)));
  co_return co_await copy->store(false);
}

// The name depends only on the log, so a copy that was made just before a crash is found again.
Task<Result<ConflictCopy>> copyInto(Client& client, InodeId parent, OpenFile* source,
                                    const Delta& latest, const std::vector<Extent>& extents) {
  std::string stem = latest.path.substr(latest.path.rfind('/') + 1, kMostStemBytes);
  stem += concat(".conflict-", makerOf(latest.dataVersion), '-', latest.dataVersion & UINT32_MAX);
  ConflictCopy place{parent, stem};
  for (int names = 1;; ++names) {
    const Result<directory::Found> taken = co_await client.lookup(parent, place.name);
    if (taken.code() == ENOENT) break;
    if (!taken) co_return taken.error();
    Inode record;
    const auto earlier = CO_TRY(co_await openIfThere(client, taken->inode, record));
    const bool same = CO_TRY(co_await hasBytes(earlier.get(), extents));
    if (same) {
      CO_TRY(co_await earlier->store(false));
      co_return place;
    }
    if (names == kMostNamesTried) co_return Error{EEXIST};
    place.name = concat(stem, '-', names + 1);
  }
  // Only its owner may read it, since it has neither the file's ACL nor perhaps its directory.
  const directory::CreateUnnamed creation{{}, parent, S_IFREG | 0600, 0, latest.uid, latest.gid};
  const directory::Found draft = CO_TRY(co_await client.createUnnamed(creation));
  const Status made = co_await fillAndLink(client, draft.inode, source, latest, extents, place);
  if (made) co_return place;
  (void)co_await client.removeUnnamed(draft.inode);
  co_return made.error();
}

}  // namespace

Task<Result<std::optional<ConflictCopy>>> makeConflictCopy(Client& client, InodeId inode,
                                                           Backlog::File logged) {
  const std::vector<Extent> extents = logged.merged();
  Inode record;
  const std::unique_ptr<OpenFile> source = CO_TRY(co_await openIfThere(client, inode, record));
  const bool same = CO_TRY(co_await hasBytes(source.get(), extents));
  if (same) {
    CO_TRY(co_await source->store(false));
    co_return std::optional<ConflictCopy>();
  }
  const InodeId beside = source ? record.parent : logged.latest().parent;
  Result<ConflictCopy> copy =
      co_await copyInto(client, beside, source.get(), logged.latest(), extents);
  if (copy.code() == ENOENT || copy.code() == ESTALE)
    copy = co_await copyInto(client, client.root(), source.get(), logged.latest(), extents);
  if (!copy) co_return copy.error();
  co_return std::optional(copy.take());
}

}  // namespace abacus::local_log
