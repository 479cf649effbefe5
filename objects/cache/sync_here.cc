#include "objects/cache/cache.h"
#include "objects/cache/file_data.h"

namespace abacus::cache {

Task<Status> syncHere(Pool& pool, file::Sync request) {
  Metadata& metadata = pool.metadata();
  if (request.lossesBefore)
    CO_TRY(metadata.losses().lostSince(request.inode, *request.lossesBefore));
  const std::shared_ptr<LeasedInode> inode = metadata.known(request.inode);
  if (!inode) co_return Done{};
  std::optional<Task<LeasedData::Outcome>> flush;
  const bool small = inode->data && isSmall(inode->data->unwrittenBytes());
  if (small) pool.makeWay();
  const auto data = std::static_pointer_cast<FileData>(inode->data);
  if (data) flush = data->flush();
  WriteBack& writeBack = metadata.writeBack();
  Task<Status> committed =
      request.dataOnly ? writeBack.untilReadable(inode) : writeBack.untilDurable(inode);
  CO_TRY(co_await committed);
  if (!flush) co_return Done{};
  const LeasedData::Outcome outcome = co_await *flush;
  CO_TRY(co_await data->syncLayout());
  if (small) pool.makeWay();  // for the next save
  // A lease is given up only after its data is durable, or with a report that it was lost.
  co_return outcome.status.code() == ESTALE ? Done{} : outcome.status;
}

}  // namespace abacus::cache
