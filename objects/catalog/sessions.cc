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

struct Members {
  uint32_t lastSession = 0;
  std::vector<uint64_t> diskIds;
  std::vector<ServerInfo> servers;
  std::vector<SessionId> fenced;
};

struct SessionRecord {
  uint64_t secret = 0;
  ServerId server{};
};

}  // namespace

Sessions::Sessions(Endpoint& endpoint, Index& index, uint64_t diskId)
    : endpoint_(endpoint), index_(index), diskId_(diskId) {
  endpoint_.serve<Attach, Heartbeat, Leave>(Role::kClient, *this);
}

Status Sessions::start() {
  const auto saved = TRY(load<Members>(index_, makeKey(kMembersKey)));
  const Members members = saved.value_or(Members{});
  lastSession_ = members.lastSession;
  diskIds_ = members.diskIds;
  map_ = {.version = 1, .servers = members.servers, .fenced = members.fenced};
  map_.manager = serverFor(diskId_).id;

  bool damaged = false;
  TRY(index_.scan(makeKey(kSessionKey), "", [&](std::string_view key, std::string_view value) {
    const auto record = decodeRecord<SessionRecord>(value);
    damaged = !record;
    if (damaged) return false;
    sessions_[keyNumber<SessionId>(key, 0)] = {
        .secret = record->secret, .server = record->server, .reclaimed = false, .demanded = true};
    return true;
  }));
  if (damaged) return Error{EIO, "a session record in the catalog is damaged"};
  unreclaimed_ = sessions_.size();
  // A crash may have cut these short after they were fenced.
  for (const SessionId id : map_.fenced) {
    if (sessions_.contains(id)) tasks_.spawnUncharged(end(id, true));
  }
  tasks_.spawnUncharged(watchSilence());
  return Done{};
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

SessionId Sessions::sessionOf(ServerId server) const {
  const ServerInfo* known = map_.find(server);
  return known != nullptr ? known->session : SessionId{};
}

void Sessions::saveMembers(Batch batch) {
  ++map_.version;
  batch.put(makeKey(kMembersKey),
            encodeRecord(Members{lastSession_, diskIds_, map_.servers, map_.fenced}));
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
  const bool resuming = request.session != SessionId{};
  if (!resuming) request.session = CO_TRY(co_await open(request.server));
  const auto found = sessions_.find(request.session);
  if (found == sessions_.end() || found->second.ending ||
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
  session.silentTicks = 0;
  byConnection_[caller.get()] = request.session;
  changed_.wakeAll();
  co_return Attached{request.session, session.secret, session.server};
}

Task<Result<SessionId>> Sessions::open(const std::optional<ServerReport>& server) {
  // A directory serves one process at a time, so the server's earlier session is dead.
  while (server && serverFor(server->diskId).up()) {
    tasks_.spawnUncharged(end(serverFor(server->diskId).session, true));
  }
  if (lastSession_ == UINT32_MAX) co_return Error{EOVERFLOW, "the volume is out of session ids"};
  const SessionId id{++lastSession_};
  Session& session = sessions_[id];
  session.secret = endpoint_.environment().random.next();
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
    info.usedBytes = server->usedBytes;
    info.space = server->space;
    info.session = id;
    session.server = info.id;
  }
  Batch batch;
  batch.put(makeKey(kSessionKey, id), encodeRecord(SessionRecord{session.secret, session.server}));
  saveMembers(std::move(batch));
  co_await index_.sync();
  co_return id;
}

Result<Heartbeat::Reply> Sessions::handle(const Caller& caller, const Heartbeat& request) {
  const SessionId id = TRY(of(caller));
  Session& session = sessions_.at(id);
  session.silentTicks = 0;
  session.demanded = false;
  for (ServerInfo& server : map_.servers) {
    if (server.session != id || !request.server) continue;
    if (server.usedBytes != request.server->usedBytes ||
        server.space.freeBytes != request.server->space.freeBytes) {
      ++map_.version;
    }
    server.usedBytes = request.server->usedBytes;
    server.space = request.server->space;
  }
  if (!session.ready) {
    session.ready = true;
    markReclaimed(session);
    for (Observer* observer : observers_) observer->onSessionReady(id);
    if (session.server != ServerId{}) tasks_.spawnUncharged(publishMap());
  }
  return request.mapVersion == map_.version ? Heartbeat::Reply() : map_;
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
      const bool isServer = session.server != ServerId{};
      const int limit = isServer || session.demanded ? kLapsedTicks : kAbandonedTicks;
      const bool closed = session.connection && session.connection->closedByPeer();
      session.closedTicks = closed ? session.closedTicks + 1 : 0;
      const bool died = isServer ? closed : session.demanded && session.closedTicks > kHungUpTicks;
      if (!session.ending && (++session.silentTicks > limit || died)) lapsed.push_back(id);
    }
    for (const SessionId id : lapsed) {
      logWarning("session ", id, " has expired");
      tasks_.spawn(end(id, true));
    }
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
