#include "objects/catalog/sessions.h"

#include <algorithm>

#include "objects/catalog/records.h"
#include "rpc/log.h"

namespace abacus::catalog {
namespace {

// Silence is counted in ticks, so that a manager that was paused does not expire everyone.
constexpr Duration kTick = 250ms;
// The extra ticks allow for clocks that run at different rates.
constexpr int kLapsedTicks = kLeaseTime / kTick + 2;
// A client that has hung up trusts nothing that it holds, but its kernel may for a second longer.
constexpr int kHungUpTicks = 2s / kTick;
constexpr int kAbandonedTicks = 60s / kTick;
constexpr size_t kMostFenced = 1024;
constexpr size_t kMostRestrictedSessions = 64;
// So that a restricted credential would take years to use up the session ids.
constexpr Duration kRestrictedOpenPause = 50ms;
// Sessions that were opened after a backup named inodes and data, so a restored catalog skips
// between this many ids and sixteen times as many.
constexpr uint32_t kLeastSkippedSessions = 1 << 20;

struct Members {
  uint32_t lastSession = 0;
  std::vector<uint64_t> diskIds;
  std::vector<ServerInfo> servers;
  std::vector<SessionId> fenced;
  uint64_t restoration = 0;
};

struct SessionRecord {
  uint64_t secret = 0;
  ServerId server{};
  Identity identity;
  bool managing = false;
};

}  // namespace

Sessions::Sessions(Endpoint& endpoint, Index& index, uint64_t diskId)
    : endpoint_(endpoint), index_(index), diskId_(diskId) {
  endpoint_.serve<Attach, Heartbeat, Leave>(Role::kRestricted, *this);
  Random& random = endpoint_.environment().random;
  passKey_ = makeKey('k', random.next(), random.next(), random.next(), random.next());
}

Status Sessions::start(bool restored) {
  const auto saved = TRY(load<Members>(index_, makeKey(kMembersKey)));
  const Members members = saved.value_or(Members{});
  lastSession_ = members.lastSession;
  diskIds_ = members.diskIds;
  bool sound = members.diskIds.size() == members.servers.size();
  for (size_t i = 0; i < members.servers.size(); ++i)
    sound = sound && static_cast<size_t>(members.servers[i].id) == i + 1;
  if (!sound) return Error{EIO, "the catalog's list of servers is damaged"};
  map_ = {.version = 1,
          .servers = members.servers,
          .fenced = members.fenced,
          .restoration = members.restoration};
  map_.manager = serverFor(diskId_).id;
  restoring_ = restored;
  if (restored) TRY(forgetSessions());

  bool damaged = false;
  TRY(index_.scan(makeKey(kSessionKey), "", [&](std::string_view key, std::string_view value) {
    const auto record = decodeRecord<SessionRecord>(value);
    damaged = !record || keyNumber(key, 0) > lastSession_;
    if (damaged) return false;
    sessions_[keyNumber<SessionId>(key, 0)] = {.secret = record->secret,
                                               .server = record->server,
                                               .identity = record->identity,
                                               .managing = record->managing,
                                               .reclaimed = false,
                                               .demanded = true};
    return true;
  }));
  if (damaged) return Error{EIO, "a session record in the catalog is damaged"};
  unreclaimed_ = sessions_.size();
  for (ServerInfo& server : map_.servers) {
    if (!isServer(server.session)) server.session = {};
  }
  std::vector<SessionId> over;
  for (const auto& [id, session] : sessions_) {
    // A crash may have cut it short after it was fenced.
    const bool fenced = std::find(map_.fenced.begin(), map_.fenced.end(), id) != map_.fenced.end();
    if (fenced || session.managing) over.push_back(id);
  }
  for (const SessionId id : over) tasks_.spawnUncharged(end(id, true));
  tasks_.spawnUncharged(watchSilence());
  return Done{};
}

Status Sessions::forgetSessions() {
  Batch batch;
  for (const char kind : {kSessionKey, kCommitKey, kReceiptKey}) {
    TRY(index_.scan(makeKey(kind), "", [&](std::string_view key, std::string_view /*value*/) {
      batch.erase(std::string(key));
      return true;
    }));
  }
  for (ServerInfo& server : map_.servers) {
    server.session = {};
    server.candidate = server.hasCopy = false;
  }
  map_.restoration = std::max<int64_t>(static_cast<int64_t>(map_.restoration + 1),
                                       endpoint_.environment().clock.wallNs());
  const uint64_t skipped = kLeastSkippedSessions + endpoint_.environment().random.below(
                                                       uint64_t{15} * kLeastSkippedSessions);
  lastSession_ = std::min<uint64_t>(lastSession_ + skipped, UINT32_MAX);
  saveMembers(std::move(batch));
  return Done{};
}

void Sessions::stop() {
  tasks_.cancel();
  for (const auto& [id, session] : sessions_) {
    if (session.connection) session.connection->close("this server is no longer the manager");
  }
}

ServerInfo& Sessions::serverFor(uint64_t diskId) {
  const auto known = std::find(diskIds_.begin(), diskIds_.end(), diskId);
  if (known != diskIds_.end()) return map_.servers[known - diskIds_.begin()];
  diskIds_.push_back(diskId);
  return map_.servers.emplace_back(ServerInfo{.id = static_cast<ServerId>(diskIds_.size())});
}

void Sessions::update(const ServerInfo& server) {
  for (ServerInfo& known : map_.servers) {
    if (known.id != server.id) continue;
    const SessionId session = known.session;
    known = server;
    known.session = session;
  }
  saveMembers();
  tasks_.spawnUncharged(publishMap());
}

void Sessions::setStaleStripes(ServerId server, uint64_t count) {
  for (ServerInfo& known : map_.servers) {
    if (known.id != server || known.staleStripes == count) continue;
    ++map_.version;
    // Starting and ending change the volume's health, so they do not wait for heartbeats.
    if (std::exchange(known.staleStripes, count) == 0 || count == 0) {
      tasks_.spawnUncharged(publishMap());
    }
  }
}

void Sessions::setMoves(const MoveProgress& moves) {
  if (std::exchange(map_.moves, moves) != moves) ++map_.version;
}

void Sessions::setRevoked(std::vector<CredentialId> revoked) {
  if (revoked == map_.revoked) return;
  map_.revoked = std::move(revoked);
  ++map_.version;
  tasks_.spawnUncharged(publishMap());
}

uint64_t Sessions::journalCopiedUpTo() const {
  uint64_t least = UINT64_MAX;
  for (const ServerInfo& server : map_.servers) {
    if (!server.candidate || server.lost) continue;
    const auto found = journalOffsets_.find(server.id);
    least = std::min(least, found == journalOffsets_.end() ? 0 : found->second);
  }
  return least;
}

const Identity* Sessions::identityOf(SessionId session) const {
  const auto found = sessions_.find(session);
  return found == sessions_.end() || found->second.ending ? nullptr : &found->second.identity;
}

SessionId Sessions::sessionOf(ServerId server) const {
  const ServerInfo* known = map_.find(server);
  return known != nullptr ? known->session : SessionId{};
}

void Sessions::saveMembers(Batch batch) {
  ++map_.version;
  batch.put(makeKey(kMembersKey), encodeRecord(Members{lastSession_, diskIds_, map_.servers,
                                                       map_.fenced, map_.restoration}));
  index_.write(batch);
}

Result<SessionId> Sessions::of(const Caller& caller) const {
  const auto found = byConnection_.find(caller.get());
  if (found == byConnection_.end()) return Error{kSessionLost, "the session has expired"};
  return found->second;
}

Caller Sessions::connectionOf(SessionId session) const {
  const auto found = sessions_.find(session);
  if (found == sessions_.end() || !found->second.ready) return nullptr;
  return found->second.connection->open() ? found->second.connection : nullptr;
}

std::vector<SessionId> Sessions::clients() const {
  std::vector<SessionId> ids;
  for (const auto& [id, session] : sessions_) {
    if (session.server == ServerId{} && !session.ending) ids.push_back(id);
  }
  return ids;
}

void Sessions::demand(SessionId session) {
  const auto found = sessions_.find(session);
  if (found != sessions_.end()) found->second.demanded = true;
}

void Sessions::expel(SessionId session, std::string_view reason) {
  if (identityOf(session) == nullptr) return;
  logWarning("session ", session, " has expired: ", reason);
  tasks_.spawnUncharged(end(session, true));
}

Task<Result<SessionId>> Sessions::untilMayReclaim(Caller caller) {
  const auto turnOf = [](const Identity& identity) {
    return (identity.restricted() ? 1 : 0) + (identity.rights.readOnly ? 1 : 0);
  };
  const auto comesFirst = [&](const auto& each) {
    return !each.second.reclaimed && turnOf(each.second.identity) < turnOf(caller->peer());
  };
  while (caller->peer().restricted() && !recovered() &&
         std::any_of(sessions_.begin(), sessions_.end(), comesFirst)) {
    const SessionId id = CO_TRY(of(caller));
    heardFrom(id);
    co_await changed_.waitFor(endpoint_.environment().clock, kTick);
  }
  co_return of(caller);
}

Task<> Sessions::untilRecovered() {
  while (!recovered()) co_await changed_.wait();
}

Task<> Sessions::untilSettled(SessionId session) {
  while (sessions_.contains(session) && sessions_.at(session).ending) co_await changed_.wait();
}

Answer<Attach> Sessions::handle(Caller caller, Attach request) {
  if (request.server && caller->peer().role < Role::kServer) {
    co_return Error{EACCES, "joining as a server needs a server's or an admin's credential"};
  }
  if (byConnection_.contains(caller.get())) co_return Error{EPROTO, "already attached"};
  if (request.restoration > map_.restoration) {
    if (request.server && onSuperseded) onSuperseded();
    co_return Error{ESTALE, "this manager's catalog has been replaced by one that was restored"};
  }
  if (restoring_ && !request.server)
    co_return Error{EBUSY, "the volume is being checked after a restore; try again shortly"};
  const Identity& peer = caller->peer();
  const bool resuming = request.session != SessionId{};
  if (!resuming && peer.restricted()) CO_TRY(co_await admitRestricted(peer.id));
  if (!resuming) request.session = CO_TRY(co_await open(peer, request.server));
  if (byConnection_.contains(caller.get())) co_return Error{EPROTO, "already attached"};
  const auto found = sessions_.find(request.session);
  if (found == sessions_.end() || found->second.ending || found->second.identity.id != peer.id ||
      (resuming && found->second.secret != request.secret)) {
    co_return Error{kSessionLost, "the session has expired"};
  }
  Session& session = found->second;
  if (session.connection) {
    byConnection_.erase(session.connection.get());
    session.connection->close("the node has reconnected");
  }
  session.connection = caller;
  session.ready = false;
  // Attaching again and again must not let a restricted client hold up a recovery.
  if (session.reclaimed || !peer.restricted()) session.silentTicks = 0;
  if (request.server && request.server->diskId == diskId_ && !std::exchange(session.managing, true))
    index_.write(recordOf(request.session));
  byConnection_[caller.get()] = request.session;
  changed_.wakeAll();
  Attached attached{request.session, session.secret, session.server};
  if (request.server) attached.passKey = passKey_;
  co_return attached;
}

Task<Status> Sessions::admitRestricted(CredentialId credential) {
  const auto same = [credential](const auto& each) {
    return each.second.identity.id == credential;
  };
  if (static_cast<size_t>(std::count_if(sessions_.begin(), sessions_.end(), same)) >=
      kMostRestrictedSessions) {
    co_return Error{
        EUSERS, concat("a restricted credential may have ", kMostRestrictedSessions, " sessions")};
  }
  if (!opening_.insert(credential).second)
    co_return Error{EAGAIN, "the credential is opening another session"};
  co_await endpoint_.environment().clock.sleep(kRestrictedOpenPause);
  opening_.erase(credential);
  co_return Done{};
}

Batch Sessions::recordOf(SessionId id) const {
  const Session& session = sessions_.at(id);
  Batch batch;
  batch.put(makeKey(kSessionKey, id),
            encodeRecord(
                SessionRecord{session.secret, session.server, session.identity, session.managing}));
  return batch;
}

Task<Result<SessionId>> Sessions::open(const Identity& identity,
                                       const std::optional<ServerReport>& server) {
  // A directory serves one process at a time, so the server's earlier session is dead.
  while (server && serverFor(server->diskId).up()) {
    tasks_.spawnUncharged(end(serverFor(server->diskId).session, true));
  }
  if (lastSession_ == UINT32_MAX) co_return Error{EOVERFLOW, "the volume is out of session ids"};
  const SessionId id{++lastSession_};
  Session& session = sessions_[id];
  session.secret = endpoint_.environment().random.next();
  session.identity = identity;
  if (server) {
    ServerInfo& info = serverFor(server->diskId);
    for (ServerInfo& other : map_.servers) {
      // A new directory at a known address means that the old one was wiped.
      if (!info.address.empty() || other.address != server->address) continue;
      other.lost = true;
    }
    info.lost = false;
    info.emptied = info.emptied && info.draining;
    info.filling = info.filling || info.address.empty();
    info.address = server->address;
    noteReport(info, *server);
    info.session = id;
    session.server = info.id;
  }
  saveMembers(recordOf(id));
  co_await index_.sync();
  co_return id;
}

void Sessions::noteReport(ServerInfo& server, const ServerReport& report) {
  const bool hasCopy = report.journalOffset.has_value();
  if (server.usedBytes != report.usedBytes || server.space.freeBytes != report.space.freeBytes ||
      server.hasCopy != hasCopy)
    ++map_.version;
  server.usedBytes = report.usedBytes;
  server.space = report.space;
  server.candidate = report.candidate;
  server.hasCopy = hasCopy;
  journalOffsets_[server.id] = report.journalOffset.value_or(0);
}

// The next manager counts a lease from its election, so none may begin after this one's term.
Result<Heartbeat::Reply> Sessions::handle(const Caller& caller, const Heartbeat& request) {
  const SessionId id = TRY(of(caller));
  const Duration left = tenure();
  if (left <= 0s) return Error{EHOSTDOWN, "the manager's term is over"};
  Session& session = sessions_.at(id);
  session.silentTicks = 0;
  session.demanded = false;
  for (ServerInfo& server : map_.servers) {
    if (server.session == id && request.server) noteReport(server, *request.server);
  }
  if (!session.ready) {
    session.ready = true;
    markReclaimed(session);
    for (Observer* observer : observers_) observer->onSessionReady(id);
    if (session.server != ServerId{}) tasks_.spawnUncharged(publishMap());
  }
  const Duration valid = session.managing ? std::min(left, kLeaseTime) : kLeaseTime;
  Beat beat{std::nullopt, valid.count(),
            endpoint_.environment().clock.now().time_since_epoch().count()};
  if (request.mapVersion != map_.version) beat.map = map_;
  return beat;
}

void Sessions::markReclaimed(Session& session) {
  if (!std::exchange(session.reclaimed, true)) --unreclaimed_;
  changed_.wakeAll();
}

Answer<Leave> Sessions::handle(Caller caller, Leave /*request*/) {
  const SessionId id = CO_TRY(of(caller));
  co_await end(id, false);
  co_return Done{};
}

Task<> Sessions::deliverEncoded(SessionId session, MethodId method, Chain request) {
  co_await askEncoded(session, method, std::move(request));
}

Task<std::optional<Bytes>> Sessions::askEncoded(SessionId session, MethodId method, Chain request) {
  while (sessions_.contains(session) && !sessions_.at(session).ending) {
    demand(session);
    if (const Caller connection = connectionOf(session)) {
      const Result<Bytes> reply = co_await connection->callEncoded(method, request, kNoDeadline);
      if (reply) co_return *reply;
    }
    co_await changed_.waitFor(endpoint_.environment().clock, kTick);
  }
  co_return std::nullopt;
}

Task<> Sessions::watchSilence() {
  for (;;) {
    co_await endpoint_.environment().clock.sleep(kTick);
    std::vector<SessionId> lapsed;
    for (auto& [id, session] : sessions_) {
      const bool serves = session.server != ServerId{};
      const int limit = serves || session.demanded ? kLapsedTicks : kAbandonedTicks;
      const bool closed = session.connection && session.connection->closedByPeer();
      session.closedTicks = closed ? session.closedTicks + 1 : 0;
      const bool died =
          serves ? closed : session.closedTicks > (session.demanded ? kHungUpTicks : kLapsedTicks);
      if (!session.ending && (++session.silentTicks > limit || died)) lapsed.push_back(id);
    }
    for (const SessionId id : lapsed) expel(id, "it has gone silent or hung up");
  }
}

Task<> Sessions::end(SessionId id, bool fence) {
  Session& session = sessions_.at(id);
  session.ending = true;
  session.ready = false;
  if (session.connection) byConnection_.erase(session.connection.get());
  if (session.connection && fence) session.connection->close("the session has expired");
  for (ServerInfo& server : map_.servers) {
    if (server.session == id) server.session = {};
  }
  if (fence && std::find(map_.fenced.begin(), map_.fenced.end(), id) == map_.fenced.end()) {
    if (map_.fenced.size() == kMostFenced) map_.fenced.erase(map_.fenced.begin());
    map_.fenced.push_back(id);
  }
  saveMembers();
  changed_.wakeAll();
  co_await index_.sync();
  if (fence) {
    co_await publishMap();
  } else if (session.server != ServerId{}) {
    tasks_.spawnUncharged(publishMap());
  }

  markReclaimed(session);
  sessions_.erase(id);
  Batch batch;
  batch.erase(makeKey(kSessionKey, id));
  for (Observer* observer : observers_) observer->onSessionEnded(id, batch);
  index_.write(batch);
  co_await index_.sync();
}

// Returns when every store that is still serving has the map.
Task<> Sessions::publishMap() {
  const Chain notice = encode(MapChanged{map_});
  TaskGroup deliveries;
  for (const auto& [id, session] : sessions_) {
    if (session.server != ServerId{}) {
      deliveries.spawn(deliverEncoded(id, kMethodOf<MapChanged>, notice));
    } else if (session.ready) {
      session.connection->notifyEncoded(kMethodOf<MapChanged>, notice);
    }
  }
  co_await deliveries.join();
}

}  // namespace abacus::catalog
