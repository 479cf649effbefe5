#include "fs/manager/catalog/catalog.h"

#include "fs/manager/records.h"
#include "rpc/task/text.h"

namespace abacus::catalog {

Catalog::Catalog(Endpoint& endpoint, Index& index, uint64_t diskId)
    : sessions_(endpoint, index, diskId),
      versions_(index),
      names_(index, versions_),
      registry_(endpoint, index, sessions_),
      authorizer_(endpoint, index, names_, sessions_),
      ledger_(endpoint, index, sessions_, authorizer_),
      orphans_(index),
      leases_(endpoint.environment().clock, sessions_,
              [this](InodeId inode) { orphans_.noteUnused(inode); }),
      parts_{endpoint,    index,   sessions_, versions_, names_,
             authorizer_, ledger_, orphans_,  leases_,   quotas_},
      quotas_(parts_),
      namespace_(parts_),
      locks_(endpoint, sessions_, authorizer_) {}

Result<std::optional<uint32_t>> formatOf(Index& index) {
  const auto format = TRY(load<uint32_t>(index, makeKey(kFormatKey)));
  if (format <= kNewestFormat) return format;
  return Error{EPROTO, concat("the catalog has format ", *format, " and this program reads up to ",
                              kNewestFormat, "; upgrade abacus")};
}

Status Catalog::start(uint32_t newFormat, uint32_t rootUid, uint32_t rootGid) {
  const auto format = TRY(formatOf(parts_.index));
  if (!format) {
    // The first session's sync makes this durable before anyone can see it.
    const FileTime now = FileTime::fromNs(parts_.clock().wallNs());
    Inode root{S_IFDIR | 0755, rootUid, rootGid, 2, now, now, now};
    root.parent = kRootInode;
    root.birthNs = now.asNs();
    Batch batch;
    batch.put(makeKey(kFormatKey), encodeRecord(newFormat));
    batch.put(makeKey(kInodeKey, kRootInode), encodeRecord(root));
    if (newFormat >= kGroupsFormat) names_.setCounted(batch);
    parts_.index.write(batch);
  }
  const auto restored = TRY(parts_.index.get(makeKey(kRestoredKey)));
  TRY(versions_.load(restored.has_value()));
  TRY(names_.load());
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
