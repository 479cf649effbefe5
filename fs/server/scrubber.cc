#include "fs/server/scrubber.h"

#include <algorithm>

#include "fs/store/records.h"
#include "rpc/task/log.h"

namespace abacus {
namespace {

// How long a server has run before it begins a scrub, or takes one up again.
constexpr Duration kFirstScrubDelay = 10min;
constexpr Duration kResumedScrubDelay = 1min;
// A store that is small enough is scrubbed this often, however long the period is.
constexpr Duration kMostScrubInterval = 24h;
// The least pace while users leave the store alone. It counts each unit as at least
// kLeastScrubBytes, since small ones still cost a seek.
constexpr double kIdleScrubBytesPerSecond = 8 * kMiB;
constexpr uint64_t kLeastScrubBytes = 16 * kKiB;
// The rest of the period is in hand for restarts, and for data that is written meanwhile.
constexpr double kPlannedShareOfPeriod = 0.8;
constexpr Duration kMostScrubPause = 1s;
// Timers fire late, so short pauses are made up for, as far back as this.
constexpr Duration kMostScrubArrears = 50ms;
constexpr Duration kScrubSavePause = 30s;

}  // namespace

Scrubber::Scrubber(ManagerSession& session, store::Store& store, raid::Repairer& repairer,
                   Duration period, std::string name)
    : session_(session),
      clock_(session.clock()),
      store_(store),
      repairer_(repairer),
      period_(period),
      name_(std::move(name)) {
  // Without a sound record, the scrub just starts afresh.
  if (const auto saved = store_.index().get(makeKey(store::kScrubKey)); saved && *saved) {
    if (const Result<ScrubRecord> record = decodeRecord<ScrubRecord>(**saved)) record_ = *record;
  }
  tasks_.spawnUncharged(keepScrubbing());
}

void Scrubber::stop() {
  tasks_.cancel();
  if (record_.after) save();
}

Task<> Scrubber::keepScrubbing() {
  const Duration delay = record_.after ? kResumedScrubDelay : kFirstScrubDelay;
  co_await clock_.sleep(std::min(delay, period_ / 20));
  if (record_.after) logInfo(name_, ": the scrub goes on after ", record_.units, " units");
  for (const Duration interval = std::min(period_, kMostScrubInterval);;) {
    if (!record_.after) {
      if (record_.beganAt != 0) co_await clock_.sleep(interval - std::min(sinceBegun(), interval));
      record_ = {.beganAt = clock_.wallNs(), .finishedAt = record_.finishedAt};
    }
    const Status scrubbed = co_await scrubToTheEnd();
    if (scrubbed) {
      record_.finishedAt = clock_.wallNs();
      logInfo(name_, ": the scrub has read all ", record_.units, " units in ", sinceBegun() / 1s,
              " s");
    } else {
      logWarning(name_, ": the scrub cannot go on: ", scrubbed.error().describe());
    }
    record_.after.reset();
    save();
    co_await store_.sync();
  }
}

Task<Status> Scrubber::scrubToTheEnd() {
  Instant savedAt = clock_.now();
  for (Instant due = clock_.now();;) {
    // Damage could not be repaired without a session.
    if (!session_.valid()) co_await session_.untilValid();
    const Instant began = clock_.now();
    const store::StripeId after = record_.after.value_or(store::StripeId{});
    const store::Scrubbed step = CO_TRY(co_await store_.scrub(after));
    if (!step.stripe) co_return Done{};
    if (step.damagedIn) repairer_.mendSoon(*step.damagedIn, step.stripe->number);
    record_.after = step.stripe;
    ++record_.units;
    record_.bytes += step.bytes;

    const Instant now = clock_.now();
    due = (step.busy ? began : std::max(due, began - kMostScrubArrears)) +
          pauseAfter(step, now - began);
    if (now >= savedAt + std::min(kScrubSavePause, period_ / 20)) {
      savedAt = now;
      save();
      co_await store_.sync();
    }
    if (due > clock_.now()) {
      co_await clock_.sleep(due - clock_.now());
    } else {
      co_await yield();
    }
  }
}

// From the start of a step to the start of the next. While users are active the scrub goes no
// faster than its period needs, and leaves them three quarters of the time even if it is late.
Duration Scrubber::pauseAfter(const store::Scrubbed& step, Duration took) const {
  const auto cost = static_cast<double>(std::max(step.bytes, kLeastScrubBytes));
  const uint64_t unread = store_.usedBytes() - std::min(store_.usedBytes(), record_.bytes);
  const double secondsLeft =
      std::max(kPlannedShareOfPeriod * seconds(period_) - seconds(sinceBegun()), 0.0);
  const double share =
      static_cast<double>(step.bytes) / static_cast<double>(unread + step.bytes + 1);
  const Duration affordable = std::min(durationOf(secondsLeft * share), kMostScrubPause);
  if (step.busy) return std::max(affordable, took + std::min(3 * took, kMostScrubPause));
  return std::min(affordable, durationOf(cost / kIdleScrubBytesPerSecond));
}

// The wall clock may have been set back.
Duration Scrubber::sinceBegun() const {
  return Duration(std::max<int64_t>(clock_.wallNs() - record_.beganAt, 0));
}

void Scrubber::save() {
  Batch batch;
  batch.put(makeKey(store::kScrubKey), encodeRecord(record_));
  store_.index().write(batch);
}

}  // namespace abacus
