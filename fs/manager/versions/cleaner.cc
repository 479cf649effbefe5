#include "fs/manager/versions/cleaner.h"

#include "fs/manager/catalog/edit.h"
#include "fs/manager/catalog/lease_claim.h"
#include "fs/manager/records.h"
#include "fs/manager/versions/change_set.h"
#include "rpc/task/log.h"

namespace abacus::versions {
namespace {

constexpr size_t kClearedAtOnce = 256;
constexpr Duration kCleanerRetryPause = 10s;

// One snapshot fewer sees the value that the key had until that moment. A record that cannot be
// read stays, and so does its data.
void releaseOldValue(Index& index, const std::string& key, Moment changed,
                     catalog::ShareEdit& shares, Batch& batch) {
  const std::string oldKey = catalog::oldValueKey(key, changed);
  auto loaded = catalog::load<catalog::OldValue>(index, oldKey);
  if (!loaded || !*loaded) return;
  catalog::OldValue& old = **loaded;
  if (old.holders > 1) {
    --old.holders;
    return batch.put(oldKey, encodeRecord(old));
  }
  batch.erase(oldKey);
  if (key[0] != catalog::kInodeKey || old.value.empty()) return;
  const Result<Inode> record = decodeRecord<Inode>(old.value);
  if (!record || !catalog::canShare(*record)) return;
  for (const ContentPart& run : record->layout.shared) shares.release(run);
}

}  // namespace

Task<> Cleaner::watch() {
  co_await parts_.sessions.untilRecovered();
  while (parts_.sessions.restoring()) co_await parts_.clock().sleep(1s);
  for (;;) {
    if (!parts_.versions.dying().empty() && !std::exchange(clearingSnapshots_, true))
      tasks_.spawnUncharged(clearSnapshots());
    for (const auto& [moment, fork] : parts_.versions.forks()) {
      if (fork.ended && clearingForks_.insert(moment).second)
        tasks_.spawnUncharged(clearFork(moment));
    }
    co_await parts_.versions.ending().wait();
  }
}

Task<> Cleaner::clearSnapshots() {
  while (!parts_.versions.dying().empty()) {
    co_await yield();
    const Result<bool> cleared = clearPage(*parts_.versions.dying().begin());
    if (!cleared) {
      logWarning("cannot delete a snapshot's records: ", cleared.error().describe());
      co_await parts_.clock().sleep(kCleanerRetryPause);
    } else if (!*cleared) {
      co_await parts_.index.sync();
    }
  }
  clearingSnapshots_ = false;
}

// The snapshot before it sees the same old value, unless the key had changed between the two.
Result<bool> Cleaner::clearPage(Moment snapshot) {
  std::vector<std::pair<std::string, Result<Moment>>> page;
  TRY(parts_.index.scan(makeKey(catalog::kLogKey, snapshot),
                        cursor_.first == snapshot ? cursor_.second : "",
                        [&](std::string_view key, std::string_view value) {
                          page.emplace_back(catalog::keyInLog(key), decodeRecord<Moment>(value));
                          return page.size() < kClearedAtOnce;
                        }));
  const std::set<Moment>& living =
      parts_.versions.tree(parts_.versions.snapshot(snapshot)->root)->living;
  const auto later = living.lower_bound(snapshot);
  Batch batch;
  catalog::ShareEdit shares(parts_.index, parts_.ledger);
  for (const auto& [key, changed] : page) {
    batch.erase(makeKey(catalog::kLogKey, snapshot, key));
    if (!changed) continue;
    std::optional<Moment> unseen = *changed;
    if (later != living.begin()) {
      const std::string heir = makeKey(catalog::kLogKey, *std::prev(later), key);
      const std::optional<Moment> own = TRY(catalog::load<Moment>(parts_.index, heir));
      if (!own || *changed < *own) {
        batch.put(heir, encodeRecord(*changed));
        unseen = own;
      }
    }
    if (unseen) releaseOldValue(parts_.index, key, *unseen, shares, batch);
  }
  shares.apply(batch);
  const bool cleared = page.size() < kClearedAtOnce;
  if (cleared) parts_.versions.forgetSnapshot(snapshot, batch);
  if (!cleared) cursor_ = {snapshot, makeKey(catalog::kLogKey, snapshot, page.back().first)};
  parts_.index.write(batch);
  return cleared;
}

Task<> Cleaner::clearFork(Moment fork) {
  co_await yield();
  for (;;) {
    Status cleared = co_await releaseBase(fork);
    if (cleared) cleared = co_await purge(fork);
    if (cleared) break;
    logWarning("cannot delete a fork's records yet: ", cleared.error().describe());
    co_await parts_.clock().sleep(kCleanerRetryPause);
  }
  clearingForks_.erase(fork);
}

// The origin may stop being an edge, and nobody may go on reading what the base had.
Task<Status> Cleaner::releaseBase(Moment fork) {
  const auto hasBase = [&] {
    const catalog::ForkRecord* now = parts_.versions.fork(fork);
    return now != nullptr && now->base != Moment{};
  };
  if (!hasBase()) co_return Done{};
  const catalog::ForkRecord record = *parts_.versions.fork(fork);
  const InodeId origin = parts_.versions.snapshot(record.base)->root;
  TreeLocks::Lock lock(locks_, {origin, record.root});
  co_await lock.untilHeld();
  if (!hasBase()) co_return Done{};
  catalog::LeaseClaim claim(parts_);
  claim.quiesce(origin);
  claim.quiesce(record.root);
  claim.takeVersion(fork);
  CO_TRY(co_await claim.untilHeld());
  Batch batch;
  parts_.versions.releaseBase(fork, batch);
  parts_.index.write(batch);
  co_await parts_.index.sync();
  co_return Done{};
}

// A fork that was removed has left only the marks that hid its origin's keys. A transaction has
// left all that it made, which its mark's log names.
Task<Status> Cleaner::purge(Moment fork) {
  const catalog::ForkRecord record = *parts_.versions.fork(fork);
  const bool whole = record.owner != SessionId{};
  std::set<std::string> keys;
  if (whole) {
    const KeyVisitor add = [&](const std::string& key, Moment) { return keys.insert(key), true; };
    CO_TRY(co_await forEachChangedKey(parts_, record.mark, kNow, "", add));
  }
  for (const uint32_t prefix : parts_.versions.prefixesOf(fork)) {
    for (const char kind : {catalog::kInodeKey, catalog::kEntryKey, catalog::kUsageKey}) {
      const std::string start = makeKey(kind, withPrefix(prefix, {})).substr(0, 1 + sizeof prefix);
      const Index::Visitor add = [&](std::string_view key, std::string_view /*value*/) {
        return keys.emplace(key), true;
      };
      CO_TRY(co_await catalog::scanInPages(parts_.index, start, add));
    }
  }
  catalog::LeaseClaim claim(parts_);
  for (const std::string& key : keys) {
    if (whole && key[0] == catalog::kInodeKey) claim.take(keyNumber<InodeId>(key, 0));
  }
  CO_TRY(co_await claim.untilHeld());
  for (auto key = keys.begin(); key != keys.end(); co_await yield()) {
    catalog::Edit edit(parts_);
    for (size_t room = kClearedAtOnce; room > 0 && key != keys.end(); --room, ++key) {
      const std::optional<std::string> value = CO_TRY(parts_.index.get(*key));
      if (value && (whole || value->empty())) edit.purge(*key);
    }
    Batch batch;
    edit.apply(batch);
    parts_.index.write(batch);
  }
  Batch batch;
  parts_.versions.forgetFork(fork, batch);
  parts_.index.write(batch);
  co_return Done{};
}

}  // namespace abacus::versions
