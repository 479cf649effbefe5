#include "fs/server/mark_keeper.h"

#include "fs/store/records.h"
#include "volume/health.h"

namespace abacus {
namespace {

// The marks are saved at most this often.
constexpr Duration kMarkPause = 500ms;
// How long marks that are due wait for a write's flush to carry them, before they get their own.
constexpr Duration kMostRideWait = 250ms;

}  // namespace

Status MarkKeeper::start(uint64_t diskId) {
  record_.diskId = diskId;
  if (const auto saved = TRY(index_.get(makeKey(store::kMarksKey)))) {
    const Result<MarksRecord> record = decodeRecord<MarksRecord>(*saved);
    if (!record) return Error{EIO, "the store's record of its marks is damaged"};
    record_ = *record;
  }
  if (record_.diskId != diskId) {
    return asError(EINVAL, {"the data/ of this directory belongs to another server than its "
                            "identity file",
                            "put back the data/ that belongs there"});
  }
  durable_ = record_.marks.disk;
  session_.observe(*this);
  tasks_.spawnUncharged(keepFlushing());
  return Done{};
}

// A new session raises the mark before the store serves anything, and its first heartbeat reports
// that. From then on, every copy that was made before the session is known to be old.
Task<Status> MarkKeeper::onAttached(Connection& /*manager*/) {
  if (durable_.session == session_.id()) co_return Done{};
  record_.marks.disk = {session_.id(), 0};
  save();
  const catalog::DiskMark covered = record_.marks.disk;
  co_await index_.sync();
  durable_ = covered;
  co_return Done{};
}

void MarkKeeper::onCatalogMark() {
  record_.marks.catalog = std::max(record_.marks.catalog, session_.catalogMark());
  if (!std::exchange(catalogRose_, true) && !written_) due_.wakeAll();
}

void MarkKeeper::noteWrite() {
  written_ = true;
  if (!std::exchange(awaitingWrite_, false)) return;
  save();
  due_.wakeAll();
}

void MarkKeeper::save() {
  if (std::exchange(written_, false)) ++record_.marks.disk.count;
  catalogRose_ = false;
  Batch batch;
  batch.put(makeKey(store::kMarksKey), encodeRecord(record_));
  index_.write(batch);
}

Task<Status> MarkKeeper::flush() {
  if (written_ || catalogRose_) save();
  const catalog::DiskMark covered = record_.marks.disk;
  co_await index_.sync();
  if (covered.session != durable_.session || covered <= durable_) co_return Done{};
  durable_ = covered;
  co_return co_await session_.reportNow();
}

Task<> MarkKeeper::keepFlushing() {
  for (;; co_await session_.clock().sleep(kMarkPause)) {
    awaitingWrite_ = true;
    while (awaitingWrite_ && !written_ && !catalogRose_) co_await due_.wait();
    if (awaitingWrite_) co_await due_.waitFor(session_.clock(), kMostRideWait);
    awaitingWrite_ = false;
    (void)co_await flush();  // a report that fails is made by the next heartbeat
  }
}

}  // namespace abacus
