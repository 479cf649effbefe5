// Sharing data between files, quotas and usage.

#include <algorithm>

#include "fs/manager/catalog/quotas.h"
#include "fs/manager/versions/measure.h"
#include "fs/manager/versions/service.h"
#include "rpc/task/text.h"
#include "volume/allocation.h"
#include "volume/sharing.h"
#include "volume/sparse.h"

namespace abacus::versions {
namespace {

// Gives the target the source's data from the start of the range, and returns how many bytes. Only
// whole stripes can be shared, and the last one of the source if the target ends no later.
uint64_t shareInto(Inode& target, const Inode& source, Range range) {
  if (!catalog::canShare(source) || !catalog::canShare(target) || source.dataLost ||
      target.dataLost || !haveSameShape(source.layout, target.layout) ||
      range.offset > std::min(source.size, target.size)) {
    return 0;
  }
  const uint64_t stripe = source.layout.fileBytesPerStripe();
  uint64_t end = range.offset + std::min(range.length, source.size - range.offset);
  if (end < source.size || end < target.size) end -= end % stripe;
  if (range.offset % stripe != 0 || end <= range.offset) return 0;
  Layout layout = frozen(target.layout, target.size);
  shareStripes(layout, frozen(source.layout, source.size),
               {range.offset / stripe, (end + stripe - 1) / stripe});
  // A writer needs room to add spans and runs.
  if (layout.spans.size() > std::max(kMostSpans / 2, source.layout.spans.size()) ||
      layout.shared.size() > kUsualMostPieces + 2 * kMostSpans) {
    return 0;
  }

  const Range shared{range.offset, end - range.offset};
  store::Ranges data{shared};
  const bool isListed = source.sparse && store::bytesIn(source.allocated) == source.allocatedBytes;
  if (isListed) data = store::subtract(data, store::subtract(data, source.allocated));
  if (source.sparse) freeBlocks(target, shared);
  target.layout = std::move(layout);
  target.size = std::max(target.size, end);
  for (const Range each : data) allocateBlocks(target, each);
  return shared.length;
}

}  // namespace

Status Service::takeRoom(Asking& asking, InodeId directory, const Amount& amount) {
  std::map<InodeId, Amount> growth;
  for (const InodeId root : parts_.quotas.above(directory)) growth[root] = amount;
  return parts_.quotas.take(growth, asking.tight);
}

Answer<ShareData> Service::run(Asking& asking, const ShareData& request) {
  const auto check = [&]() -> Status {
    if (isInSnapshot(request.target)) return snapshotIsReadOnly();
    TRY(parts_.authorizer.permit(asking.session, request.source, Access::kRead));
    return parts_.authorizer.permit(asking.session, request.target, Access::kWrite);
  };
  CO_TRY(check());
  if (request.source == request.target) co_return uint64_t{0};
  TreeLocks::Lock lock(locks_, {request.source, request.target});
  co_await lock.untilHeld();
  catalog::LeaseClaim claim(parts_);
  claim.take(request.source, Lease::kShared);
  claim.take(request.target);
  CO_TRY(co_await claim.untilHeld());
  CO_TRY(check());
  const Inode source = CO_TRY(parts_.names.committed(request.source));
  Inode target = CO_TRY(parts_.names.committed(request.target));
  CO_TRY(parts_.quotas.standingOf(request.target, target));
  const uint64_t oldSize = target.size;
  const uint64_t shared = shareInto(target, source, request.range);
  if (shared == 0) co_return shared;
  CO_TRY(takeRoom(asking, target.parent, {target.size - oldSize}));

  target.mtime = target.ctime = FileTime::fromNs(parts_.clock().wallNs());
  target.dataVersion = parts_.endpoint.environment().random.next();
  target.dropCapabilities();
  if (request.dropPrivileges || asking.identity.rights.uid.value_or(0) != 0) target.dropSetIds();
  catalog::Edit edit(parts_);
  edit.put(request.target, std::move(target));
  Batch batch;
  edit.apply(batch);
  co_return co_await commit(asking, batch, shared);
}

Answer<SetQuota> Service::run(Asking& asking, const SetQuota& request) {
  const InodeId directory = request.directory;
  CO_TRY(permitLive(asking, directory, Need::kSee));
  if (asking.identity.restricted() || !asking.actor.privileged)
    co_return Error{EPERM, "only root may set a quota, and not with a restricted credential"};
  TreeLocks::Lock lock(locks_, {directory});
  co_await lock.untilHeld();
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(directory);
  CO_TRY(co_await claim.untilHeld());
  CO_TRY(permitLive(asking, directory, Need::kSee));
  const Amount used = CO_TRY(parts_.quotas.usedOf(directory));
  for (const auto& [limit, present, unit] : {std::tuple(request.bytes, used.bytes, " bytes"),
                                             std::tuple(request.files, used.files, " files")}) {
    if (limit.value_or(kNoLimit) >= present) continue;
    co_return Error{EINVAL,
                    concat("a quota of ", *limit, unit, " is below the directory's present use of ",
                           present, unit, "; remove files first")};
  }
  const catalog::Tree* tree = parts_.versions.tree(directory);
  catalog::TreeRecord record = tree != nullptr ? tree->record : catalog::TreeRecord{};
  record.limit = {request.bytes.value_or(record.limit.bytes),
                  request.files.value_or(record.limit.files)};
  Batch batch;
  parts_.versions.setTree(directory, record, batch);
  parts_.quotas.startRound(directory, used);
  parts_.sessions.members().noteQuota();
  co_return co_await commit(asking, batch, Done{});
}

Answer<GetUsage> Service::run(Asking& asking, const GetUsage& request) {
  const InodeId directory = request.directory;
  CO_TRY(
      permit(asking, directory, request.detail == Detail::kCommitted ? Need::kSee : Need::kRead));
  if (parts_.versions.ownerOfSnapshots(directory) != InodeId{})
    co_return Error{EINVAL, "that is the list of snapshots; name one of them, or their directory"};
  if (request.detail != Detail::kCommitted && !isInSnapshot(directory))
    CO_TRY(co_await writeBackBeneath(parts_, directory));
  UsageReport report;
  report.used = CO_TRY(parts_.names.usage(directory));
  for (const InodeId root : parts_.quotas.above(directory)) {
    const Amount used = CO_TRY(parts_.quotas.usedOf(root));
    report.quotas.push_back({parts_.versions.tree(root)->record.limit, used});
    if (root == directory) report.limit = report.quotas.back().limit;
  }
  if (request.detail == Detail::kWithSnapshots)
    CO_TRY(co_await measureSnapshots(parts_, directory, report));
  co_return std::move(report);
}

}  // namespace abacus::versions
