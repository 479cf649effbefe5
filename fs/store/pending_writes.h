#pragma once

#include "fs/store/units.h"
#include "volume/node/manager_session.h"

namespace abacus::store {

inline Error notServing() { return {EHOSTDOWN, "the store has lost touch with the manager"}; }

// Brings prepared writes to their end: by the writer's commit notice, or, if that does not come, by
// asking the manager's ledger.
class PendingWrites {
 public:
  PendingWrites(ManagerSession& session, Units& units)
      : session_(session), clock_(session.clock()), units_(units) {}

  void start() { tasks_.spawnUncharged(watchOrphans()); }
  void stop() { tasks_.cancel(); }

  // Takes the unit's turn once no write earlier than `waitBelow` is pending on it. `committed` is a
  // write that the caller knows to be committed. Fails if the session lapses or the wait is long.
  Task<Result<Semaphore::Permit>> takeTurn(const Units::Pin& unit, Timestamp committed,
                                           Timestamp waitBelow);

  // Applies a writer's commit notice, perhaps after deferring it for a moment.
  Task<> commit(const Units::Pin& unit, Timestamp stamp);
  // Lets a deferred commit run next. False if there is none.
  bool hurryCommit();
  // The same, but after the flush that the caller is about to wait for has begun.
  void hurryCommitDuringFlush();

 private:
  // Few enough to leave room for heartbeats on the manager's connection.
  static constexpr size_t kMostResolving = 128;

  Task<> yieldAndHurryCommit();
  Task<> watchOrphans();
  Task<> resolve(StripeId id);

  ManagerSession& session_;
  Clock& clock_;
  Units& units_;
  WaitList deferredCommit_;
  Semaphore resolving_{kMostResolving};
  TaskGroup tasks_;
};

}  // namespace abacus::store
