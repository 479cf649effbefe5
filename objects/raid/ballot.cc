#include "objects/raid/ballot.h"

#include <algorithm>

namespace abacus::raid {
namespace {

constexpr Duration kBallotTick = 100ms;
// A store is far behind once it has taken this many times as long as any other, and also longer
// than one of these: the first to count against it, and the second to give up on it.
constexpr int kBehindRatio = 4;
constexpr Duration kLeastLateTime = 20ms;
constexpr Duration kLeastAbandonTime = 200ms;
constexpr Duration kLeastAwaitedTime = 1s;

}  // namespace

Ballot::Ballot(Peers& peers, const Layout& layout)
    : peers_(peers), parityUnits_(layout.parityUnits), began_(peers.clock().now()) {
  votes_.reserve(layout.width());
}

void Ballot::ask(size_t unit, const store::Prepare& request) {
  const SessionId session = peers_.session().map().find(request.server)->session;
  Vote& vote = votes_.emplace_back(Vote{unit, request.server, session});
  ++unanswered_;
  calls_.spawn(collect(vote, peers_.call(request)));
}

Task<> Ballot::collect(Vote& vote, Answer<store::Prepare> call) {
  Result<store::Prepare::Reply> answer = co_await call;
  vote.answer = std::move(answer);
  vote.took = peers_.clock().now() - began_;
  if (--unanswered_ == 0) answered_.wakeAll();
}

bool Ballot::isFarBehind(Duration took, Duration least, const Vote* except) const {
  return took >= least && std::all_of(votes_.begin(), votes_.end(), [&](const Vote& other) {
           return &other == except || took > kBehindRatio * other.took;
         });
}

// At least m + 1 stores get as many bytes as any. So if no more than m are behind, the cause is not
// this node's own link.
Task<bool> Ballot::untilCounted(bool impatient) {
  while (unanswered_ != 0) {
    if (co_await answered_.waitFor(peers_.clock(), kBallotTick)) continue;
    const Duration age = peers_.clock().now() - began_;
    size_t awaited = 0;
    for (const Vote& vote : votes_) {
      const ServerInfo* disk = peers_.session().map().find(vote.server);
      if (vote.answer || disk == nullptr || disk->session != vote.session) continue;
      ++awaited;
      if (age >= kLeastAwaitedTime) peers_.noteAwaited(vote.server);
    }
    const bool abandon = impatient && unanswered_ != 0 && unanswered_ <= parityUnits_ &&
                         isFarBehind(age, kLeastAbandonTime, nullptr);
    if (awaited != 0 && !abandon) continue;
    calls_.cancel();
    co_return !abandon;
  }
  noteSpeeds();
  co_return true;
}

void Ballot::noteSpeeds() const {
  if (parityUnits_ == 0) return;
  for (const Vote& vote : votes_)
    peers_.noteWrite(vote.server, isFarBehind(vote.took, kLeastLateTime, &vote));
}

}  // namespace abacus::raid
