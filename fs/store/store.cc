#include "fs/store/store.h"

#include <algorithm>

#include "fs/store/units.h"
#include "rpc/task/log.h"
#include "volume/protocol/ledger.h"

namespace abacus::store {
namespace {

// How long a prepared write is left to its writer once someone is waiting for it, and otherwise.
constexpr Duration kWriterGrace = 1s;
constexpr Duration kOrphanAge = 3s;
constexpr Duration kMostPendingWait = 15s;
constexpr Duration kMostManagerWait = 1s;
constexpr Duration kResolvePause = 250ms;
constexpr Duration kMostCommitDelay = 2ms;
constexpr size_t kMostUnitsInMemory = 65536;
// Few enough to leave room for heartbeats on the manager's connection.
constexpr size_t kMostResolving = 128;
constexpr uint64_t kMostMicros = uint64_t{1} << 62;
Status checkFormat(Index& index) {
  const auto saved = TRY(index.get(makeKey(kStoreFormatKey)));
  if (!saved) {
    Batch batch;
    batch.put(makeKey(kStoreFormatKey), encodeRecord(kStoreFormat));
    index.write(batch);
    return Done{};
  }
  const uint32_t format = TRY(decodeRecord<uint32_t>(*saved));
  if (format == kStoreFormat) return Done{};
  return Error{ENOTSUP, concat("the store has format ", format, " and this program reads format ",
                               kStoreFormat, "; use a newer abacus")};
}

Status checkPrepare(const Prepare& request) {
  TRY(validate(request.layout));
  TRY(validate(rangesOf(request.extents), request.layout.unitBytes));
  const bool blind = request.base == request.stamp;
  const std::vector<ServerId>& servers = request.layout.servers;
  if (request.patch > Patch::kReplace || request.purpose > Purpose::kCopy ||
      request.base > request.stamp || (blind && request.patch != Patch::kReplace) ||
      request.stamp.micros > kMostMicros || request.stripe > INT64_MAX ||
      std::find(servers.begin(), servers.end(), request.server) == servers.end()) {
    return Error{EINVAL, "a prepare is malformed"};
  }
  return Done{};
}

Error notServing() { return {EHOSTDOWN, "the store has lost touch with the manager"}; }
Error staleUnit() { return {ESTALE, "the unit has missed a write"}; }
Error damagedUnit() { return {EIO, "the unit's record is damaged"}; }

// Whether a write may follow what a unit with nothing pending holds.
Result<bool> follows(const Unit& unit, const Prepare& request) {
  const UnitRecord& record = unit.record;
  if (request.stamp <= unit.latest()) return false;
  if (request.base < std::max(record.version, record.missed.value_or(Timestamp{}))) return false;
  const bool replaces = request.patch == Patch::kReplace;
  // Without its record it cannot judge the order, so other stores must be checking a base.
  if (record.damaged && (!replaces || request.base == request.stamp)) return damagedUnit();
  if (!replaces && request.base != record.version) return staleUnit();
  return true;
}

class DiskStore final : public Store, private ManagerSession::Observer {
 public:
  DiskStore(ManagerSession& session, Disk& disk, std::unique_ptr<Index> index,
            uint64_t capacityBytes)
      : session_(session),
        clock_(session.clock()),
        index_(std::move(index)),
        demand_(clock_),
        blocks_(clock_, disk, *index_, demand_, capacityBytes),
        units_(clock_, *index_, blocks_) {}

  Status start() {
    TRY(checkFormat(*index_));
    TRY(blocks_.start());
    TRY(units_.start());
    session_.observe(*this);
    session_.endpoint().serve<Read, Prepare, Commit, List>(Role::kRestricted, *this);
    session_.endpoint().serve<Inquire, Conclude, Drop, ListContents>(Role::kServer, *this);
    tasks_.spawnUncharged(watchOrphans());
    return Done{};
  }

  uint64_t usedBytes() const override { return blocks_.usedBytes(); }
  Space space() override { return blocks_.space(); }
  bool holds(const StripeId& stripe, const Timestamp& version) override {
    return units_.pin(stripe)->record.version >= version;
  }
  Task<> sync() override { return index_->sync(); }
  Task<Result<Scrubbed>> scrub(StripeId after) override;
  void stop() override {
    tasks_.cancel();
    blocks_.stop();
  }

  Answer<Read> handle(Caller caller, Read request);
  Answer<Prepare> handle(Caller caller, Prepare request);
  Answer<Commit> handle(Caller caller, Commit request);
  Answer<List> handle(Caller caller, List request);
  Answer<Inquire> handle(Caller caller, Inquire request);
  Answer<Conclude> handle(Caller caller, Conclude request);
  Answer<Drop> handle(Caller caller, Drop request);
  Result<ListContents::Reply> handle(const Caller& caller, const ListContents& request);

 private:
  using Turn = Semaphore::Permit;

  Task<Status> onAttached(Connection& manager) override;
  Task<Status> untilServing(ServerId server);
  Status checkManager(const Caller& caller) const;
  Status checkFence(const Prepare& request) const;
  Status checkRestricted(const Prepare& request) const;
  template <typename Request>
  Status checkToken(const Caller& caller, const Request& request) const {
    return session_.checkToken(caller->peer(), request.token, request.inode(), Request::kNeeds);
  }
  Task<Result<Turn>> resolvePending(const Units::Pin& unit, Timestamp committed,
                                    Timestamp waitBelow);
  Task<> commitDuringFlush();
  Task<> watchOrphans();
  Task<> resolve(StripeId id);

  ManagerSession& session_;
  Clock& clock_;
  std::unique_ptr<Index> index_;
  Demand demand_;
  Blocks blocks_;
  Units units_;
  WaitList commitDue_;
  Semaphore resolving_{kMostResolving};
  TaskGroup tasks_;
};

// The link is not valid until this is done, so nothing stale is ever served.
Task<Status> DiskStore::onAttached(Connection& manager) {
  for (catalog::ListMissed request;;) {
    const std::vector<catalog::Missed> page = CO_TRY(co_await manager.call(request));
    if (page.empty()) co_return Done{};
    for (const catalog::Missed& missed : page) {
      const Units::Pin unit = units_.pin(missed.id());
      const Turn turn = co_await unit->turn.acquire();
      units_.miss(unit, missed.stamp);
    }
    request.after = page.back().id();
  }
}

Task<Status> DiskStore::untilServing(ServerId server) {
  const Instant deadline = clock_.now() + kMostManagerWait;
  while (!session_.valid()) {
    if (!co_await session_.changed().waitUntil(clock_, deadline)) {
      co_return notServing();
    }
  }
  if (server != session_.server()) co_return Error{ENXIO, "another server now has that address"};
  co_return Done{};
}

Status DiskStore::checkManager(const Caller& caller) const {
  if (!session_.isManager(caller)) return Error{EACCES, "only the manager may ask that of a store"};
  return Done{};
}

Status DiskStore::checkFence(const Prepare& request) const {
  if (session_.map().isFenced(request.holder)) {
    return Error{catalog::kSessionLost, "the writer's session has expired"};
  }
  if (session_.map().isFenced(request.stamp.writer)) {
    return Error{ECONNABORTED, "the session of the writer's host has expired"};
  }
  return Done{};
}

// Half of the room for writes in doubt is kept for trusted writers.
Status DiskStore::checkRestricted(const Prepare& request) const {
  if (units_.inMemory().size() >= kMostUnitsInMemory / 2) return Error{EAGAIN, "the store is busy"};
  TRY(checkServers(request.layout, session_.map()));
  return checkLead(request.stamp.micros, clock_.wallNs());
}

// Takes the unit's turn while the store is serving and no write below `waitBelow` is pending.
// Writes wait only for earlier ones, so they cannot deadlock.
Task<Result<DiskStore::Turn>> DiskStore::resolvePending(const Units::Pin& unit, Timestamp committed,
                                                        Timestamp waitBelow) {
  const Instant deadline = clock_.now() + kMostPendingWait;
  while (clock_.now() < deadline) {
    {
      Turn turn = co_await unit->turn.acquire();
      if (!session_.valid()) co_return notServing();
      units_.commit(unit, committed);
      if (!unit->pending || unit->pending->stamp >= waitBelow) co_return std::move(turn);
    }
    commitDue_.wakeAll();
    if (clock_.now() >= unit->pendingSince + kWriterGrace) tasks_.spawn(resolve(unit.id()));
    co_await unit->pendingEnded.waitFor(clock_, kResolvePause);
  }
  co_return Error{EAGAIN, "a write to the stripe is still in doubt"};
}

Answer<Read> DiskStore::handle(Caller caller, Read request) {
  CO_TRY(validate(request.ranges, kMaxContentBytes));
  const auto room = co_await caller->reserveReply(bytesIn(request.ranges));
  CO_TRY(co_await untilServing(request.server));
  CO_TRY(checkToken(caller, request));
  // To say that a version is committed is to commit it.
  const bool believed = !caller->peer().restricted() || request.token->access == Access::kWrite;
  const Timestamp committed = believed ? request.known : Timestamp{};
  const Units::Pin unit = units_.pin(request.stripe);
  if (!request.background) demand_.note();
  const Timestamp everything{UINT64_MAX, {}};
  for (;;) {
    (void)CO_TRY(co_await resolvePending(unit, committed, everything));
    if (unit->record.damaged) co_return damagedUnit();
    if (unit->record.stale() || unit->record.version < request.known) co_return staleUnit();
    const Timestamp version = unit->record.version;
    Result<Sparse> data = co_await blocks_.read(unit.id(), unit->record.blocks, request.ranges);
    if (data) co_return UnitData{version, data.take(), demand_.busy()};
    // Reads take no turn on the disk, so a commit may have freed the blocks under this one.
    if (unit->record.version == version) co_return Error{EIO, data.error().describe()};
  }
}

Answer<Prepare> DiskStore::handle(Caller caller, Prepare request) {
  CO_TRY(co_await untilServing(request.server));
  CO_TRY(checkPrepare(request));
  CO_TRY(checkToken(caller, request));
  if (caller->peer().restricted()) CO_TRY(checkRestricted(request));
  if (units_.inMemory().size() >= kMostUnitsInMemory) co_return Error{EAGAIN, "the store is busy"};
  const Units::Pin unit = units_.pin(stripeOf(request.layout.content, request.stripe));
  if (request.purpose < Purpose::kRepair) demand_.note();
  const Timestamp committed = request.base == request.stamp ? Timestamp{} : request.base;
  {
    const Turn turn = CO_TRY(co_await resolvePending(unit, committed, request.stamp));
    CO_TRY(checkFence(request));

    const bool inOrder = CO_TRY(follows(*unit, request));
    if (!inOrder || unit->pending)
      co_return Prepare::Reply(Refusal{unit->record.version, unit->latest()});
    CO_TRY(co_await units_.prepare(unit, request));
  }
  request.extents.clear();
  if (!commitDue_.empty()) tasks_.spawn(commitDuringFlush());
  co_await index_->sync();
  co_return Prepare::Reply();
}

Task<> DiskStore::commitDuringFlush() {
  co_await yield();
  commitDue_.wakeAll();
}

// The notice comes just ahead of the writer's next request, which should not have to wait for it.
// Only one is put off at a time, since it counts as a call in flight.
Answer<Commit> DiskStore::handle(Caller caller, Commit request) {
  CO_TRY(checkToken(caller, request));
  const Units::Pin unit = units_.pin(request.stripe);
  if (unit->pendingEnded.empty() && commitDue_.empty())
    co_await commitDue_.waitFor(clock_, kMostCommitDelay);
  const Turn turn = co_await unit->turn.acquire();
  units_.commit(unit, request.stamp);
  co_return Done{};
}

Answer<List> DiskStore::handle(Caller caller, List request) {
  if (request.most == 0 || request.most > kMaxListed) co_return Error{EINVAL};
  const auto room = co_await caller->reserveReply(request.most * sizeof(ListedStripe));
  CO_TRY(co_await untilServing(request.server));
  CO_TRY(checkToken(caller, request));
  if (!commitDue_.empty()) {
    commitDue_.wakeAll();
    co_await yield();  // or the stripe would be listed as changing
  }
  co_return units_.list(request.content, request.from, request.most);
}

Answer<Inquire> DiskStore::handle(Caller caller, Inquire request) {
  const Units::Pin unit = units_.pin(request.stripe);
  WriteState state;
  {
    const Turn turn = co_await unit->turn.acquire();
    CO_TRY(checkManager(caller));
    state = {unit->record.version, unit->pending && unit->pending->stamp == request.stamp,
             unit->record.damaged};
    if (!state.prepared) units_.promiseNotToPrepare(unit, request.stamp);
  }
  co_await index_->sync();
  co_return state;
}

Answer<Conclude> DiskStore::handle(Caller caller, Conclude request) {
  const Units::Pin unit = units_.pin(request.stripe);
  const Turn turn = co_await unit->turn.acquire();
  CO_TRY(checkManager(caller));
  if (request.verdict == Verdict::kAbort) units_.abort(unit, request.stamp);
  if (request.verdict == Verdict::kCommit) units_.commit(unit, request.stamp);
  if (request.verdict == Verdict::kMissed) units_.miss(unit, request.stamp);
  co_return Done{};
}

Answer<Drop> DiskStore::handle(Caller caller, Drop request) {
  CO_TRY(checkManager(caller));
  constexpr size_t kPage = 64;
  size_t erased = 0;
  for (const ContentId& content : request.contents) {
    for (uint64_t from = 0;;) {
      const std::vector<ListedStripe> page = CO_TRY(units_.list(content, from, kPage));
      for (const ListedStripe& stripe : page) {
        if (++erased % kPage == 0) co_await yield();
        const Units::Pin unit = units_.pin(stripeOf(content, stripe.number));
        const Turn turn = co_await unit->turn.acquire();
        units_.erase(unit);
      }
      if (page.size() < kPage) break;
      from = page.back().number + 1;
    }
  }
  co_await index_->sync();
  co_return Done{};
}

Result<ListContents::Reply> DiskStore::handle(const Caller& caller, const ListContents& request) {
  TRY(checkManager(caller));
  return units_.contentsAfter(request.after, kMaxListed);
}

Task<Result<Scrubbed>> DiskStore::scrub(StripeId after) {
  Scrubbed step;
  CO_TRY(index_->scan(makeKey(kUnitKey), stripeKey(kUnitKey, after) + '\0',
                      [&](std::string_view key, std::string_view /*value*/) {
                        step.stripe = stripeInKey(key);
                        return false;
                      }));
  if (!step.stripe) co_return step;
  const Units::Pin unit = units_.pin(*step.stripe);
  const Timestamp version = unit->record.version;
  const Ranges whole{{0, kMaxContentBytes}};
  step.bytes = unit->record.blocks.size() * kBlockBytes;
  const Result<Sparse> data = co_await blocks_.read(unit.id(), unit->record.blocks, whole);
  if (!data && unit->record.version == version) step.damagedIn = unit->record.layout;
  co_return step;
}

Task<> DiskStore::watchOrphans() {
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

// The manager tells every store the outcome, this one among them.
Task<> DiskStore::resolve(StripeId id) {
  const Units::Pin unit = units_.pin(id);
  if (std::exchange(unit->resolving, true)) co_return;
  const Finally done([&] { unit->resolving = false; });
  const auto slot = co_await resolving_.acquire();
  if (!unit->pending) co_return;
  const catalog::Resolve request{unit->pending->layout, id.number, unit->pending->stamp, false};
  const Result<bool> outcome = co_await session_.call(request);
  if (!outcome) logDebug("a write is still in doubt: ", outcome.error().describe());
}

}  // namespace

Result<std::unique_ptr<Store>> Store::open(ManagerSession& session, Disk& disk,
                                           uint64_t capacityBytes, uint64_t memoryBytes) {
  std::unique_ptr<Index> index = TRY(disk.openIndex("store", memoryBytes));
  auto store = std::make_unique<DiskStore>(session, disk, std::move(index), capacityBytes);
  TRY(store->start());
  return std::unique_ptr<Store>(std::move(store));
}

}  // namespace abacus::store
