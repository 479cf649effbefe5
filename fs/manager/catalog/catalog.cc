#include "fs/manager/catalog/catalog.h"

#include "fs/manager/records.h"
#include "rpc/task/text.h"

namespace abacus::catalog {

Catalog::Catalog(Endpoint& endpoint, Index& index, uint64_t diskId)
    : clock_(endpoint.environment().clock),
      index_(index),
      sessions_(endpoint, index_, diskId),
      registry_(endpoint, index_, sessions_),
      authorizer_(endpoint, index_, sessions_),
      ledger_(endpoint, index_, sessions_, authorizer_),
      namespace_(endpoint, index_, sessions_, ledger_, authorizer_),
      locks_(endpoint, sessions_, authorizer_) {}

Result<std::optional<uint32_t>> formatOf(Index& index) {
  const auto format = TRY(load<uint32_t>(index, makeKey(kFormatKey)));
  if (format <= kNewestFormat) return format;
  return Error{EPROTO, concat("the catalog has format ", *format, " and this program reads up to ",
                              kNewestFormat, "; upgrade abacus")};
}

Status Catalog::start(uint32_t newFormat, uint32_t rootUid, uint32_t rootGid) {
  const auto format = TRY(formatOf(index_));
  if (!format) {
    // The first session's sync makes this durable before anyone can see it.
    const FileTime now = FileTime::fromNs(clock_.wallNs());
    Inode root{S_IFDIR | 0755, rootUid, rootGid, 2, now, now, now};
    root.parent = kRootInode;
    root.birthNs = now.asNs();
    Batch batch;
    batch.put(makeKey(kFormatKey), encodeRecord(newFormat));
    batch.put(makeKey(kInodeKey, kRootInode), encodeRecord(root));
    index_.write(batch);
  }
  const auto restored = TRY(index_.get(makeKey(kRestoredKey)));
  TRY(sessions_.start(restored.has_value()));
  TRY(registry_.start());
  TRY(ledger_.start());
  return namespace_.start();
}

void Catalog::stop() {
  namespace_.stop();
  ledger_.stop();
  sessions_.stop();
}

}  // namespace abacus::catalog
