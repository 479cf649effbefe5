#include "fs/server/repairer.h"

#include <algorithm>

#include "rpc/task/log.h"
#include "volume/spans.h"

namespace abacus::raid {
namespace {

constexpr Duration kMostRebuildTime = 20s;
constexpr Duration kMostCatchUpPause = 5s;
constexpr Duration kFailedMendPause = 1s;
constexpr size_t kMostDamaged = 4096;

}  // namespace

Repairer::Repairer(Engine& engine, store::Store& store)
    : engine_(engine), session_(engine.peers().session()), store_(store) {
  session_.endpoint().serveByDisk<Mend>(Role::kClient, *this);
}

void Repairer::start() { tasks_.spawnUncharged(keepCatchingUp()); }

Task<> Repairer::keepCatchingUp() {
  for (Duration pause = 100ms;;) {
    const ServerInfo* self = session_.map().find(session_.server());
    if (!session_.valid() || self == nullptr || self->staleStripes == 0) {
      co_await session_.changed().wait();
      continue;
    }
    const Result<size_t> repaired = co_await catchUp();
    pause = repaired && *repaired > 0 ? 100ms : std::min(2 * pause, kMostCatchUpPause);
    co_await session_.clock().sleep(pause);
  }
}

// Goes once through the manager's list of the stripes that this server has missed. Returns how many
// it has caught up on.
Task<Result<size_t>> Repairer::catchUp() {
  size_t total = 0;
  for (catalog::ListMissed request;;) {
    const std::vector<catalog::Missed> page = CO_TRY(co_await session_.call(request));
    if (page.empty()) co_return total;
    request.after = page.back().id();
    std::vector<Task<bool>> repairs;
    repairs.reserve(page.size());
    for (const catalog::Missed& missed : page) repairs.push_back(catchUpOn(missed));
    const std::vector<bool> repaired = co_await all(std::move(repairs));
    catalog::CaughtUp report;
    for (size_t i = 0; i < page.size(); ++i) {
      if (repaired[i]) report.stripes.push_back(page[i]);
    }
    co_await store_.sync();
    CO_TRY(co_await session_.call(report));
    total += report.stripes.size();
  }
}

Task<bool> Repairer::catchUpOn(const catalog::Missed& missed) {
  const auto slot = co_await slots_.acquire();
  if (store_.holds(missed.id(), missed.stamp)) co_return true;
  // Its unit is marked as stale, and so is not given to the disk that has taken its place. Until
  // that disk has rebuilt the unit, the stripe must go on counting as missed.
  const Group* group = session_.groups().find(missed.layout.group);
  if (group != nullptr && group->version > missed.layout.groupVersion &&
      group->memberOn(session_.server()) == nullptr) {
    co_return !group->hasSource(session_.server());
  }
  if (!co_await rebuild(missed.layout, missed.stripe)) co_return false;
  // The repair's commit is a notice that nobody waits for. A read of the unit waits until the store
  // has applied it.
  const store::Read read{.server = session_.server(), .stripe = missed.id(), .background = true};
  (void)co_await engine_.peers().call(read);
  co_return store_.holds(missed.id(), missed.stamp);
}

Task<Status> Repairer::rebuild(const Layout& earlier, uint64_t stripe) {
  CO_TRY(validate(earlier));
  const Layout layout = CO_TRY(stripeLayout(earlier, stripe, session_.groups()));
  UnitSet own;
  size_t reachable = 0;
  for (size_t unit = 0; unit < layout.servers.size(); ++unit) {
    own[unit] = layout.serverOf(stripe, unit) == session_.server();
    reachable += engine_.peers().reachable(layout.serverOf(stripe, unit)) ? 1 : 0;
  }
  if (own.none()) co_return Error{EINVAL, "this server has no part in that file"};
  if (reachable <= layout.dataUnits) co_return Error{EAGAIN, "too few other units are in reach"};
  const Instant began = session_.clock().now();
  const auto outcome =
      co_await within(session_.clock(), kMostRebuildTime, engine_.repair(layout, stripe, own));
  co_await engine_.peers().giveWay(began);
  co_return outcome.value_or(Error{ETIMEDOUT});
}

Status Repairer::handle(const Caller& /*caller*/, Mend request) {
  TRY(validate(request.layout));
  mendSoon(std::move(request.layout), request.stripe);
  return Done{};
}

void Repairer::mendSoon(Layout layout, uint64_t stripe) {
  const store::StripeId id = store::stripeOf(layout.content, stripe);
  if (damaged_.size() < kMostDamaged && damaged_.try_emplace(id, std::move(layout)).second) {
    tasks_.spawnUncharged(mend(id));
  }
}

// If this fails, the next read or scrub of the unit asks again.
Task<> Repairer::mend(store::StripeId id) {
  std::optional slot(co_await slots_.acquire());
  const Status rebuilt = co_await rebuild(damaged_.at(id), id.number);
  const std::string unit = concat("a damaged unit of inode ", id.inode, ", stripe ", id.number);
  if (rebuilt) {
    logInfo("repaired ", unit);
  } else {
    logWarning("cannot repair ", unit, ": ", rebuilt.error().describe());
    slot.reset();
    // Otherwise stores whose repairs fail would keep asking each other for the next.
    co_await session_.clock().sleep(kFailedMendPause);
  }
  damaged_.erase(id);
}

}  // namespace abacus::raid
