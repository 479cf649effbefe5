#include "fs/manager/catalog/stripe_ledger.h"

#include "fs/manager/records.h"
#include "volume/spans.h"

namespace abacus::catalog {
namespace {

constexpr size_t kMissedPage = 1024;

std::string missedKey(ServerId server, const store::StripeId& id) {
  return makeKey(kMissedKey, server, id.inode, id.generation, id.number);
}

}  // namespace

StripeLedger::StripeLedger(Endpoint& endpoint, Index& index, Sessions& sessions,
                           const Authorizer& authorizer)
    : clock_(endpoint.environment().clock),
      index_(index),
      sessions_(sessions),
      authorizer_(authorizer),
      garbage_(clock_, index, sessions,
               [this](const ContentPart& part, Batch& batch) { discardMissed(part, batch); }) {
  endpoint.serve<Resolve>(Role::kRestricted, *this);
  endpoint.serve<ListMissed, CaughtUp>(Role::kServer, *this);
}

Status StripeLedger::start() {
  TRY(index_.scan(makeKey(kMissedKey), "", [&](std::string_view key, std::string_view /*value*/) {
    ++missedCounts_[keyNumber<ServerId>(key, 0)];
    return true;
  }));
  for (const ServerInfo& server : sessions_.map().servers) countMissed(server.id, 0);
  return garbage_.start();
}

void StripeLedger::countMissed(ServerId server, int64_t change) {
  sessions_.members().setStaleStripes(server, missedCounts_[server] += change);
}

// A disk that is about to take a place may fetch the content before the others delete it. The sweep
// finds that copy.
void StripeLedger::discard(const Layout& layout, Batch& batch) {
  if (layout.grouped() && !validate(layout)) return;  // the sweep finds its units
  for (const auto& [generation, disks] : holdersOf(layout, sessions_.groups().latest()))
    discard({layout.content.inode, generation}, std::vector(disks.begin(), disks.end()), batch);
}

void StripeLedger::discard(const ContentPart& part, const std::set<GroupId>& groups, Batch& batch) {
  const std::set<ServerId> disks = disksOf(groups, sessions_.groups().latest());
  discard(part, std::vector(disks.begin(), disks.end()), batch);
}

// Records that cannot be read are left out. They stay, and do no harm beyond the count.
std::vector<std::string> StripeLedger::missedKeys(ServerId server, const ContentPart& part) {
  std::vector<std::string> keys;
  if (missedCounts_[server] == 0) return keys;
  (void)index_.scan(makeKey(kMissedKey, server, part.inode, part.generation),
                    makeKey(kMissedKey, server, part.inode, part.generation, part.firstStripe),
                    [&](std::string_view key, std::string_view /*value*/) {
                      if (part.endStripe != 0 && keyNumber(key, 3) >= part.endStripe) return false;
                      keys.emplace_back(key);
                      return true;
                    });
  return keys;
}

void StripeLedger::discard(const ContentPart& part, const std::vector<ServerId>& servers,
                           Batch& batch) {
  for (const ServerId server : servers) {
    const ServerInfo* known = sessions_.map().find(server);
    if (known == nullptr) continue;
    // Should a lost server return after all, the sweep finds what it no longer needs.
    if (!known->lost) garbage_.add(server, part, batch);
    for (std::string& key : missedKeys(server, part)) {
      batch.erase(std::move(key));
      countMissed(server, -1);
    }
  }
}

// A write that was in doubt can be resolved after its content was discarded. A server that is then
// found to have missed it could never catch up.
void StripeLedger::discardMissed(const ContentPart& part, Batch& batch) {
  std::vector<ServerId> behind;
  for (const auto& [server, count] : missedCounts_) {
    if (!missedKeys(server, part).empty()) behind.push_back(server);
  }
  discard(part, behind, batch);
}

Answer<Resolve> StripeLedger::handle(Caller caller, Resolve request) {
  const SessionId session = CO_TRY(sessions_.of(caller));
  CO_TRY(validate(request.layout));
  CO_TRY(authorizer_.permit(session, request.layout.content.inode, Access::kWrite));
  if (caller->peer().restricted()) {
    CO_TRY(checkServers(request.layout, sessions_.map()));
    CO_TRY(checkLead(request.stamp.micros, clock_.wallNs()));
  }
  // The write is ended among the group's present members, whoever they were when it began.
  std::vector<ServerId> concerned = request.layout.servers;
  const GroupId group = groupOf(request.layout, request.stripe);
  const GroupRegister::Stay stay = co_await sessions_.groups().stayIn(group);
  request.layout = CO_TRY(stripeLayout(request.layout, request.stripe, sessions_.groups().table()));
  for (const ServerId server : request.layout.servers) {
    if (std::count(concerned.begin(), concerned.end(), server) == 0) concerned.push_back(server);
  }
  const store::StripeId id = store::stripeOf(request.layout.content, request.stripe);
  while (!resolving_.insert(id).second) co_await resolved_.wait();
  const Finally release([&] {
    resolving_.erase(id);
    resolved_.wakeAll();
  });
  const WriteStates states = co_await inquire(request);
  const bool committed = CO_TRY(co_await decide(request, states));
  const store::Verdict verdict = committed ? store::Verdict::kCommit : store::Verdict::kAbort;
  co_await conclude(request, concerned, verdict);
  // A write that too few units have must not be acknowledged, so its writer is made to try again.
  size_t missedBy = 0;
  for (const ServerId server : request.layout.servers)
    missedBy += CO_TRY(lastMissed(server, id)) == request.stamp ? 1 : 0;
  co_return (committed && missedBy <= request.layout.parityUnits);
}

Task<StripeLedger::WriteStates> StripeLedger::inquire(const Resolve& request) {
  const store::Inquire inquiry{store::stripeOf(request.layout.content, request.stripe),
                               request.stamp, request.layout.stamp()};
  std::vector<Task<std::optional<store::WriteState>>> asks;
  for (const ServerId server : request.layout.servers) {
    asks.push_back(sessions_.ask(sessions_.sessionOf(server), inquiry));
  }
  co_return co_await all(std::move(asks));
}

Task<Result<bool>> StripeLedger::decide(const Resolve& request, const WriteStates& states) {
  const store::StripeId id = store::stripeOf(request.layout.content, request.stripe);
  store::Timestamp newest;
  std::vector<ServerId> lacking;
  bool refused = false;
  size_t ruined = 0;
  for (size_t i = 0; i < states.size(); ++i) {
    const ServerId server = request.layout.servers[i];
    const auto& state = states[i];
    const store::Timestamp missed = CO_TRY(lastMissed(server, id));
    newest = std::max({newest, missed, state ? state->version : store::Timestamp{}});
    if (state && state->prepared) continue;
    lacking.push_back(server);
    refused = refused || (state && !state->damaged);
    ruined += state && state->damaged && !isFilling(request.layout.group, server) ? 1 : 0;
  }
  if (newest >= request.stamp) co_return newest == request.stamp;

  // Unless a store has refused the write, all may have prepared it and the writer may have
  // acknowledged it, so it must not be aborted.
  const bool recoverable = lacking.size() <= request.layout.parityUnits;
  if (refused && !(recoverable && request.leaveBehind)) co_return false;
  // Waiting cannot save a stripe whose units are ruined, and would keep it from being overwritten.
  if (!recoverable && ruined <= request.layout.parityUnits)
    co_return Error{EAGAIN, "too many of the stripe's servers are down"};
  CO_TRY(co_await recordMissed(request, lacking));
  co_return true;
}

bool StripeLedger::isFilling(GroupId id, ServerId server) const {
  const Group* group = sessions_.groups().table().find(id);
  const Member* member = group != nullptr ? group->memberOn(server) : nullptr;
  return member != nullptr && member->filling;
}

// Returns when none of the servers can serve the older version any more.
Task<Status> StripeLedger::recordMissed(const Resolve& request,
                                        const std::vector<ServerId>& servers) {
  if (servers.empty()) co_return Done{};
  const Missed missed{request.layout, request.stripe, request.stamp};
  Batch batch;
  std::vector<ServerId> newlyStale;
  for (const ServerId server : servers) {
    const store::Timestamp earlier = CO_TRY(lastMissed(server, missed.id()));
    if (earlier == store::Timestamp{}) newlyStale.push_back(server);
    batch.put(missedKey(server, missed.id()), encodeRecord(missed));
  }
  index_.write(batch);
  for (const ServerId server : newlyStale) countMissed(server, 1);
  co_await index_.sync();
  co_await conclude(request, servers, store::Verdict::kMissed);
  co_return Done{};
}

Task<> StripeLedger::conclude(const Resolve& request, const std::vector<ServerId>& servers,
                              store::Verdict verdict) {
  const store::Conclude notice{store::stripeOf(request.layout.content, request.stripe),
                               request.stamp, verdict, request.layout.stamp()};
  TaskGroup deliveries;
  for (const ServerId server : servers) {
    deliveries.spawn(sessions_.deliver(sessions_.sessionOf(server), notice));
  }
  co_await deliveries.join();
}

Result<store::Timestamp> StripeLedger::lastMissed(ServerId server, const store::StripeId& id) {
  if (missedCounts_[server] == 0) return store::Timestamp{};
  const auto missed = TRY(load<Missed>(index_, missedKey(server, id)));
  return missed ? missed->stamp : store::Timestamp{};
}

Result<ServerId> StripeLedger::serverOf(const Caller& caller) const {
  const SessionId session = TRY(sessions_.of(caller));
  for (const ServerInfo& server : sessions_.map().servers) {
    if (server.session == session) return server.id;
  }
  return Error{EACCES, "only a server has a list of missed stripes"};
}

Answer<ListMissed> StripeLedger::handle(Caller caller, ListMissed request) {
  const ServerId server = CO_TRY(serverOf(caller));
  sessions_.heardFrom(sessions_.sessionOf(server));
  std::vector<Missed> page;
  bool sound = true;
  CO_TRY(index_.scan(makeKey(kMissedKey, server), missedKey(server, request.after) + '\0',
                     [&](std::string_view key, std::string_view value) {
                       Result<Missed> missed = decodeRecord<Missed>(value);
                       // The caller's next page starts after this record's id, so an id that
                       // differs from its key could make it loop or skip.
                       sound = missed && key == missedKey(server, missed->id());
                       if (sound) page.push_back(missed.take());
                       return sound && page.size() < kMissedPage;
                     }));
  if (!sound) co_return Error{EIO, "the catalog's list of missed stripes is damaged"};
  // A store must never hear of a commit that a crash could take back.
  if (!page.empty()) co_await index_.sync();
  co_return std::move(page);
}

Result<CaughtUp::Reply> StripeLedger::handle(const Caller& caller, const CaughtUp& request) {
  const ServerId server = TRY(serverOf(caller));
  for (const Missed& stripe : request.stripes) {
    const store::Timestamp missed = TRY(lastMissed(server, stripe.id()));
    // A Resolve in progress may have asked this store before it caught up. It then needs the missed
    // record to learn that the write was committed.
    if (missed == store::Timestamp{} || missed > stripe.stamp || resolving_.contains(stripe.id())) {
      continue;
    }
    Batch batch;
    batch.erase(missedKey(server, stripe.id()));
    index_.write(batch);
    countMissed(server, -1);
  }
  return Done{};
}

}  // namespace abacus::catalog
