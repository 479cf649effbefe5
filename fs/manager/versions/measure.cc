#include "fs/manager/versions/measure.h"

#include "fs/manager/catalog/lease_claim.h"
#include "fs/manager/records.h"
#include "fs/manager/versions/change_set.h"
#include "rpc/task/log.h"
#include "volume/sharing.h"
#include "volume/sparse.h"

namespace abacus::versions {
namespace {

constexpr size_t kUsagesWrittenAtOnce = 1024;

using ContentBytes = std::map<ContentId, store::Ranges>;

// The file's bytes that each content has. With `whole`, as far as its stripes reach.
ContentBytes bytesByContent(const Inode& file, bool whole) {
  ContentBytes found;
  if (!catalog::canShare(file)) return found;
  const uint64_t stripe = file.layout.fileBytesPerStripe();
  for (const ContentPart& run : frozen(file.layout, file.size).shared) {
    const uint64_t end =
        whole ? run.endStripe * stripe : std::min(run.endStripe * stripe, file.size);
    found[run.content()].push_back({run.firstStripe * stripe, end - run.firstStripe * stripe});
  }
  if (whole || !file.sparse) return found;
  const store::Ranges holes = store::subtract({{0, file.size}}, file.allocated);
  for (auto& [content, ranges] : found) ranges = store::subtract(ranges, holes);
  return found;
}

// Adds what the inode had until that moment and no longer has.
Status addDropped(const catalog::Parts& parts, InodeId id, Moment changed, ContentBytes& held) {
  const Moment before{static_cast<uint64_t>(changed) - 1};
  const std::optional<Inode> old = TRY(parts.names.inode(id, before));
  if (!old || !old->isFile()) return Done{};
  const std::optional<Inode> live = TRY(parts.names.inode(id));
  ContentBytes kept = live && live->links != 0 ? bytesByContent(*live, true) : ContentBytes();
  for (const auto& [content, ranges] : bytesByContent(*old, false)) {
    store::Ranges dropped = store::subtract(ranges, kept[content]);
    if (dropped.empty()) continue;
    dropped.insert(dropped.end(), held[content].begin(), held[content].end());
    held[content] = store::unite(std::move(dropped));
  }
  return Done{};
}

}  // namespace

Task<Status> countUsage(catalog::Parts parts) {
  catalog::LeaseClaim claim(parts);
  claim.quiesce(kRootInode);
  CO_TRY(co_await claim.untilHeld());
  logInfo("counting the usage of each directory; changes wait meanwhile");
  std::map<InodeId, catalog::Total> direct;
  const Index::Visitor add = [&](std::string_view key, std::string_view value) {
    const auto id = keyNumber<InodeId>(key, 0);
    const Result<Inode> record = decodeRecord<Inode>(value);
    if (!record || record->trueLinks() == 0 || id == kRootInode) return true;
    direct[record->parent] += catalog::Total::of(catalog::amountOf(*record));
    if (record->isDirectory()) direct.try_emplace(id);
    return true;
  };
  CO_TRY(co_await catalog::scanInPages(parts.index, makeKey(catalog::kInodeKey), add));
  std::map<InodeId, catalog::Total> totals{{kRootInode, {}}};
  Pace pace;
  for (const auto& each : direct) {
    co_await pace.step();
    parts.names.climb(each.first, nullptr,
                      [&](InodeId above) { return totals[above] += each.second, true; });
  }
  Batch batch;
  for (const auto& each : totals) {
    const std::string key = makeKey(catalog::kUsageKey, each.first);
    each.second != catalog::Total{} ? batch.put(key, encodeRecord(each.second)) : batch.erase(key);
    if (batch.changes.size() < kUsagesWrittenAtOnce) continue;
    parts.index.write(std::exchange(batch, {}));
    co_await yield();
  }
  parts.names.setCounted(batch);
  parts.index.write(batch);
  co_return Done{};
}

Task<Status> measureSnapshots(catalog::Parts parts, InodeId directory, UsageReport& report) {
  std::set<Moment> oldest;
  for (const auto& [root, tree] : parts.versions.trees()) {
    if (tree.named.empty() || !parts.names.isBeneath(root, directory)) continue;
    report.snapshots += tree.named.size();
    Moment first = kNow;
    for (const auto& each : tree.named) first = std::min(first, each.second);
    oldest.insert(first);
  }
  std::set<std::pair<InodeId, Moment>> versions;
  const KeyVisitor add = [&](const std::string& key, Moment changed) {
    return versions.emplace(keyNumber<InodeId>(key, 0), changed), true;
  };
  for (const Moment snapshot : oldest) {
    const Status read =
        co_await forEachChangedKey(parts, snapshot, kNow, makeKey(catalog::kInodeKey), add);
    if (!read && read.code() != ENOENT) co_return read;
  }
  ContentBytes held;
  Pace pace;
  for (const auto& each : versions) {
    co_await pace.step();
    CO_TRY(addDropped(parts, each.first, each.second, held));
  }
  for (const auto& [content, ranges] : held) report.snapshotBytes += store::bytesIn(ranges);
  co_return Done{};
}

}  // namespace abacus::versions
