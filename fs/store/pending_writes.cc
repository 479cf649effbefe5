#include "fs/store/pending_writes.h"

#include "rpc/task/log.h"
#include "volume/protocol/ledger.h"

namespace abacus::store {
namespace {

// How long a prepared write is left to its writer before the ledger is asked: if a caller is
// waiting for it, and if none is.
constexpr Duration kWriterGrace = 1s;
constexpr Duration kOrphanAge = 3s;
constexpr Duration kMostPendingWait = 15s;
constexpr Duration kResolvePause = 250ms;
constexpr Duration kMostCommitDelay = 2ms;

}  // namespace

// Writes wait only for earlier ones, so they cannot deadlock.
Task<Result<Semaphore::Permit>> PendingWrites::takeTurn(const Units::Pin& unit, Timestamp committed,
                                                        Timestamp waitBelow) {
  const Instant deadline = clock_.now() + kMostPendingWait;
  while (clock_.now() < deadline) {
    {
      Semaphore::Permit turn = co_await unit->turn.acquire();
      if (!session_.valid()) co_return notServing();
      units_.commit(unit, committed);
      if (!unit->pending || unit->pending->stamp >= waitBelow) co_return std::move(turn);
    }
    hurryCommit();
    if (clock_.now() >= unit->pendingSince + kWriterGrace) tasks_.spawn(resolve(unit.id()));
    co_await unit->pendingEnded.waitFor(clock_, kResolvePause);
  }
  co_return Error{EAGAIN, "a write to the stripe is still in doubt"};
}

// A notice arrives just ahead of the writer's next prepare. Deferring it moves its work into that
// prepare's flush, when the store would be idle. Only one is deferred at a time, since each counts
// against the calls that its connection may have in flight.
Task<> PendingWrites::commit(const Units::Pin& unit, Timestamp stamp) {
  if (unit->pendingEnded.empty() && deferredCommit_.empty())
    co_await deferredCommit_.waitFor(clock_, kMostCommitDelay);
  const auto turn = co_await unit->turn.acquire();
  units_.commit(unit, stamp);
}

bool PendingWrites::hurryCommit() {
  const bool deferred = !deferredCommit_.empty();
  deferredCommit_.wakeAll();
  return deferred;
}

void PendingWrites::hurryCommitDuringFlush() {
  if (!deferredCommit_.empty()) tasks_.spawn(yieldAndHurryCommit());
}

Task<> PendingWrites::yieldAndHurryCommit() {
  co_await yield();
  hurryCommit();
}

Task<> PendingWrites::watchOrphans() {
  for (;;) {
    co_await session_.untilValid();
    std::vector<StripeId> orphans;
    for (const auto& [id, unit] : units_.inMemory()) {
      if (unit.pending && unit.pendingSince + kOrphanAge <= clock_.now()) orphans.push_back(id);
    }
    for (const StripeId& id : orphans) tasks_.spawn(resolve(id));
    co_await clock_.sleep(kWriterGrace);
  }
}

// The answer needs no action: the ledger sends its verdict to every store, this one among them.
Task<> PendingWrites::resolve(StripeId id) {
  const Units::Pin unit = units_.pin(id);
  if (std::exchange(unit->resolving, true)) co_return;
  const Finally done([&] { unit->resolving = false; });
  const auto slot = co_await resolving_.acquire();
  if (!unit->pending) co_return;
  const catalog::Resolve request{unit->pending->layout, id.number, unit->pending->stamp, false};
  const Result<bool> outcome = co_await session_.call(request);
  if (!outcome) logDebug("a write is still in doubt: ", outcome.error().describe());
}

}  // namespace abacus::store
