#include "objects/nearby/neighbours.h"

#include "rpc/task/log.h"
#include "volume/protocol/copies.h"

namespace abacus::nearby {
namespace {

constexpr Duration kMeetingPause = 10s;
constexpr Duration kFirstMeetingPatience = 500ms;
constexpr Duration kHelloDeadline = 1s;
// The best of this many round trips counts.
constexpr int kHellos = 3;
constexpr size_t kMostKnown = 2 * sharers::kMostMet;
constexpr size_t kMostAsked = 16;
constexpr Duration kSilentShunning = 3s;
constexpr Duration kWrongShunning = 10min;

bool isConnected(const Neighbour& neighbour) {
  return neighbour.connection && neighbour.connection->open();
}

}  // namespace

Neighbours::Neighbours(ManagerSession& session, Endpoint& endpoint, std::string address)
    : session_(session), endpoint_(endpoint), address_(std::move(address)) {
  endpoint_.serve<Hello>(Role::kClient, *this);
  tasks_.spawnUncharged(keepMeeting());
  tasks_.spawnUncharged(followRevocations());
}

Task<> Neighbours::followRevocations() {
  for (;;) {
    endpoint_.setRevoked(session_.map().revoked);
    co_await session_.changed().wait();
  }
}

Task<> Neighbours::keepMeeting() {
  Clock& clock = session_.clock();
  const sharers::Meet request{address_};
  for (;;) {
    co_await session_.untilValid();
    const Result<sharers::Meet::Reply> met = co_await session_.call(request);
    refusal_.reset();
    if (met.code() == EPROTO) refusal_ = met.error();
    std::erase_if(known_, [&](const auto& each) {
      const Neighbour& neighbour = *each.second;
      return !isConnected(neighbour) && !neighbour.greeting && clock.now() > neighbour.shunnedUntil;
    });
    for (size_t i = 0; met && i < met->size(); ++i) add((*met)[i]);
    for (const auto& [address, neighbour] : known_) {
      neighbour->pace.fade();
      greetings_.spawn(greet(neighbour));
    }
    co_await greetings_.join();
    met_ = true;
    metAll_.wakeAll();
    co_await clock.sleep(kMeetingPause);
  }
}

Task<> Neighbours::untilMet() {
  if (!met_) co_await metAll_.waitFor(session_.clock(), kFirstMeetingPatience);
  met_ = true;
}

// Null if there is no room for it.
NeighbourRef Neighbours::add(const std::string& address) {
  if (const auto found = known_.find(address); found != known_.end()) return found->second;
  if (known_.size() >= kMostKnown || address == address_) return nullptr;
  return known_[address] = std::make_shared<Neighbour>(Neighbour{address});
}

Task<> Neighbours::greet(NeighbourRef neighbour) {
  if (std::exchange(neighbour->greeting, true)) co_return;
  const Finally done([&] { neighbour->greeting = false; });
  Caller connection = neighbour->connection;
  if (!isConnected(*neighbour)) {
    Result<Caller> dialled = co_await endpoint_.dial(neighbour->address);
    if (!dialled) co_return logDebug("no shared cache: ", dialled.error().describe());
    connection = dialled.take();
  }
  const Clock& clock = session_.clock();
  const Hello hello{address_};
  Duration best = kHelloDeadline;
  for (int sent = 0; sent < kHellos; ++sent) {
    const Instant began = clock.now();
    const Status answered = co_await connection->call(hello, kHelloDeadline);
    if (!answered) co_return connection->close("it does not answer");
    best = std::min(best, clock.now() - began);
  }
  // A moment of load says little about the distance.
  neighbour->roundTrip = connection == neighbour->connection
                             ? std::min(best, neighbour->roundTrip + neighbour->roundTrip / 2)
                             : best;
  if (connection != neighbour->connection && !neighbour->wrong) neighbour->shunnedUntil = {};
  neighbour->connection = std::move(connection);
}

Status Neighbours::handle(const Caller& /*caller*/, const Hello& request) {
  if (request.address.size() > sharers::kMostAddressBytes) return Error{EINVAL};
  const NeighbourRef neighbour = add(request.address);
  if (neighbour && !isConnected(*neighbour)) tasks_.spawnUncharged(greet(neighbour));
  return Done{};
}

std::vector<NeighbourRef> Neighbours::nearerThan(double costSeconds) const {
  std::vector<NeighbourRef> near;
  const Instant now = session_.clock().now();
  for (const auto& [address, neighbour] : known_) {
    if (isConnected(*neighbour) && now >= neighbour->shunnedUntil &&
        neighbour->costSeconds() < costSeconds) {
      near.push_back(neighbour);
    }
  }
  std::stable_sort(near.begin(), near.end(), [](const NeighbourRef& a, const NeighbourRef& b) {
    return a->costSeconds() < b->costSeconds();
  });
  near.resize(std::min(near.size(), kMostAsked));
  return near;
}

void Neighbours::noteSilent(Neighbour& neighbour) {
  const Instant now = session_.clock().now();
  if (now < neighbour.shunnedUntil) return;
  neighbour.wrong = false;
  neighbour.shunnedUntil = now + kSilentShunning;
}

void Neighbours::noteWrong(Neighbour& neighbour) {
  const Instant now = session_.clock().now();
  if (!neighbour.wrong || now >= neighbour.shunnedUntil)
    logWarning("the shared cache at ", neighbour.address, " sent wrong bytes, which were not used");
  neighbour.wrong = true;
  neighbour.shunnedUntil = now + kWrongShunning;
}

std::vector<Problem> Neighbours::problems() const {
  std::vector<Problem> all;
  if (refusal_) {
    all.push_back({"this mount shares no cache, since the manager is too old to introduce clients",
                   "upgrade the servers"});
  }
  for (const auto& [address, neighbour] : known_) {
    if (!neighbour->wrong || session_.clock().now() >= neighbour->shunnedUntil) continue;
    all.push_back(
        {concat("the shared cache at ", address, " sent wrong bytes, which were not used"),
         "it is left out for ten minutes; check that machine's memory"});
  }
  return all;
}

}  // namespace abacus::nearby
