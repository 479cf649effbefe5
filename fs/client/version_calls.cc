#include "fs/client/version_calls.h"

namespace abacus {

// The manager has not heard of an inode that this node has only just made.
Task<Status> VersionCalls::untilKnown(InodeId inode) {
  const std::shared_ptr<LeasedInode> known = metadata_.known(inode);
  if (!known || !known->written.unborn) co_return Done{};
  co_return co_await metadata_.writeBack().untilDurable(known);
}

Error VersionCalls::explained(const Error& error) {
  if (error.code == EPROTO) {
    return {EOPNOTSUPP,
            "the manager runs an older release, which has no snapshots or quotas; "
            "upgrade the servers, and run 'abacus upgrade'"};
  }
  if (error.code == catalog::kSessionLost)
    return {
        EIO,
        "this client was cut off from the volume, so that has happened either whole or not at all"};
  return error;
}

Task<Result<std::vector<versions::Change>>> VersionCalls::diff(versions::Diff request) {
  std::vector<versions::Change> changes;
  for (;;) {
    versions::DiffPage page = CO_TRY(co_await call(request));
    std::move(page.changes.begin(), page.changes.end(), std::back_inserter(changes));
    if (!page.more || changes.empty()) co_return std::move(changes);
    request.after = changes.back().path;
  }
}

}  // namespace abacus
