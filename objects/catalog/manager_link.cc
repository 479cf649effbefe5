#include "objects/catalog/manager_link.h"

#include "rpc/log.h"

namespace abacus {

using namespace catalog;

ManagerLink::ManagerLink(Endpoint& endpoint, std::vector<std::string> managers,
                         std::function<ServerReport()> report)
    : endpoint_(endpoint), managers_(std::move(managers)), report_(std::move(report)) {
  endpoint_.serve<MapChanged>(Role::kServer, *this);
}

void ManagerLink::start() { tasks_.spawnUncharged(keepSession()); }

void ManagerLink::stop() {
  tasks_.cancel();
  if (connection_) connection_->close("leaving the volume");
}

Task<> ManagerLink::leave() {
  tasks_.cancel();
  validUntil_ = {};
  if (connection_) (void)co_await connection_->call(Leave{}, 2s);
  stop();
}

// The manager may end a session as soon as it sees the connection close, so a closed connection
// means not valid, whatever time is left.
Duration ManagerLink::validFor() const {
  if (!connection_ || !connection_->open()) return 0s;
  return std::max<Duration>(validUntil_ - clock().now(), 0s);
}

Task<> ManagerLink::untilValid() {
  while (!valid()) co_await changed_.wait();
}

Task<Result<Bytes>> ManagerLink::callEncoded(MethodId method, Chain request) {
  const SessionId began = session();
  for (;;) {
    if (began != SessionId{} && session() != began) co_return Error{kSessionLost};
    if (!valid()) {
      co_await changed_.wait();
      continue;
    }
    Result<Bytes> reply = co_await connection_->callEncoded(method, request, kNoDeadline);
    if (!isTransportFault(reply.code())) co_return reply;
  }
}

Task<> ManagerLink::keepSession() {
  for (Duration pause = 20ms;; pause = std::min<Duration>(2 * pause, 500ms)) {
    const Error why = (co_await attachAndBeat()).error();
    if (connection_) connection_->close(why.describe());
    if (!failure_) pause = 20ms;
    if (!failure_ && session() != SessionId{}) logWarning("lost the manager: ", why.describe());
    failure_ = why;
    if (why.code == kSessionLost) {
      attached_.session = {};
      for (Observer* observer : observers_) observer->onSessionLost();
    } else {
      current_ = (current_ + 1) % managers_.size();
    }
    changed_.wakeAll();
    co_await clock().sleep(endpoint_.environment().random.jitter(pause));
  }
}

// Returns only with the reason that the connection ended.
Task<Status> ManagerLink::attachAndBeat() {
  validUntil_ = {};
  connection_ = CO_TRY(co_await endpoint_.dial(managerAddress()));
  map_.version = 0;
  const Attach attach{attached_.session, attached_.secret, report()};
  attached_ = CO_TRY(co_await connection_->call(attach));
  for (Observer* observer : observers_) CO_TRY(co_await observer->onAttached(*connection_));
  for (;;) {
    CO_TRY(co_await beat());
    co_await connection_->untilClosed(clock().now() + kHeartbeatPause);
  }
}

Task<Status> ManagerLink::beat() {
  const Instant sent = clock().now();
  const Heartbeat heartbeat{map_.version, report()};
  std::optional<VolumeMap> newer = CO_TRY(co_await connection_->call(heartbeat));
  if (newer) adopt(std::move(*newer));
  const bool wasValid = valid();
  validUntil_ = sent + kLeaseTime;
  failure_.reset();
  if (!wasValid) changed_.wakeAll();
  co_return Done{};
}

Status ManagerLink::handle(const Caller& caller, MapChanged request) {
  if (!isManager(caller)) return Error{EACCES, "only the manager may change the map"};
  adopt(std::move(request.map));
  return Done{};
}

void ManagerLink::adopt(VolumeMap map) {
  if (map.version <= map_.version) return;
  map_ = std::move(map);
  for (Observer* observer : observers_) observer->onMapChanged();
  changed_.wakeAll();
}

std::optional<ServerReport> ManagerLink::report() const {
  if (!report_) return std::nullopt;
  return report_();
}

}  // namespace abacus
