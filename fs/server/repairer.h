#pragma once

#include <map>

#include "fs/store/store.h"
#include "objects/raid/raid.h"
#include "volume/protocol/ledger.h"

namespace abacus::raid {

// Keeps one server's units sound: it catches up on the writes that the server missed, and
// rebuilds whatever the scrub or a reader finds damaged.
class Repairer {
 public:
  Repairer(Engine& engine, store::Store& store);

  void start();
  void stop() { tasks_.cancel(); }

  void mendSoon(Layout layout, uint64_t stripe);
  Status handle(const Caller& caller, Mend request);

 private:
  Task<> keepCatchingUp();
  Task<Result<size_t>> catchUp();
  Task<bool> catchUpOn(const catalog::Missed& missed);
  Task<> mend(store::StripeId id);
  Task<Status> rebuild(const Layout& earlier, uint64_t stripe);

  static constexpr size_t kMostAtOnce = 8;

  Engine& engine_;
  ManagerSession& session_;
  store::Store& store_;
  std::map<store::StripeId, Layout> damaged_;
  Semaphore slots_{kMostAtOnce};
  TaskGroup tasks_;
};

}  // namespace abacus::raid
