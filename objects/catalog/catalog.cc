#include "objects/catalog/catalog.h"

#include "objects/catalog/records.h"
#include "rpc/text.h"

namespace abacus::catalog {

Catalog::Catalog(Endpoint& endpoint, std::unique_ptr<Index> index, uint64_t diskId)
    : clock_(endpoint.environment().clock),
      index_(std::move(index)),
      sessions_(endpoint, *index_, diskId),
      ledger_(endpoint, *index_, sessions_),
      namespace_(endpoint, *index_, sessions_, ledger_),
      locks_(endpoint, sessions_) {}

Status Catalog::start(uint32_t rootUid, uint32_t rootGid) {
  const auto format = TRY(load<uint32_t>(*index_, makeKey(kFormatKey)));
  if (format > kFormatVersion) {
    return Error{EPROTO,
                 concat("the catalog has format ", *format, " and this program reads up to ",
                        kFormatVersion, "; upgrade abacus")};
  }
  if (!format) {
    // The first session's sync makes this durable before anyone can see it.
    const FileTime now = FileTime::fromNs(clock_.wallNs());
    Inode root{S_IFDIR | 0755, rootUid, rootGid, 2, now, now, now};
    root.parent = kRootInode;
    Batch batch;
    batch.put(makeKey(kFormatKey), encodeRecord(kFormatVersion));
    batch.put(makeKey(kInodeKey, kRootInode), encodeRecord(root));
    index_->write(batch);
  }
  TRY(sessions_.start());
  TRY(ledger_.start());
  return namespace_.start();
}

void Catalog::stop() {
  namespace_.stop();
  ledger_.stop();
  sessions_.stop();
}

}  // namespace abacus::catalog
