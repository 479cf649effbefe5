#include "objects/raid/stripe_writer.h"

#include <algorithm>

#include "objects/raid/ballot.h"
#include "volume/protocol/ledger.h"
#include "volume/spans.h"

namespace abacus::raid {
namespace {

using store::Purpose;

constexpr unsigned kMostRepairAttempts = 4;

// How the stores answered one round of prepares.
struct Tally {
  UnitSet prepared;
  // It may or may not have prepared.
  UnitSet silent;
  // Its unit is stale or damaged, or it has no room to be healed.
  UnitSet unfit;
  UnitSet damaged;
  bool conflict = false;
  // The change was hasty, and a store took too long.
  bool abandoned = false;
  std::optional<Error> failure;
};

}  // namespace

// Tries until one attempt, under a timestamp of its own, commits.
class StripeWriter::Transaction {
 public:
  Transaction(StripeWriter& writer, const Layout& layout, StripeChange change)
      : writer_(writer),
        peers_(writer.peers_),
        file_(layout),
        change_(std::move(change)),
        session_(peers_.session().id()) {}

  Task<Status> run();

 private:
  Task<Result<bool>> attempt();
  Task<Tally> prepare(WritePlan plan, store::Timestamp stamp);
  void count(size_t unit, const Result<store::Prepare::Reply>& vote, Tally& tally);
  Task<Result<bool>> resolve(const Tally& tally, store::Timestamp stamp);
  bool mayLeaveBehind(const Tally& tally) const;
  UnitSet arriving() const;
  store::Timestamp nextStamp();
  Error sessionEnded() const;

  ServerId serverOf(size_t unit) const { return layout_.serverOf(change_.stripe, unit); }
  size_t width() const { return layout_.servers.size(); }
  void noteSlow(size_t unit) const {
    if (change_.offer != nullptr) change_.offer->slow.push_back(serverOf(unit));
  }
  bool repairing() const { return change_.purpose == Purpose::kRepair; }

  StripeWriter& writer_;
  Peers& peers_;
  const Layout& file_;
  // The stripe's, as of this attempt.
  Layout layout_;
  StripeChange change_;
  SessionId session_;
  // Units that could not be healed, and so will miss the write.
  UnitSet forgone_;
  store::Timestamp known_;
};

Task<Status> StripeWriter::Transaction::run() {
  for (unsigned attempts = 0; !repairing() || attempts < kMostRepairAttempts; ++attempts) {
    if (peers_.session().id() != session_) co_return sessionEnded();
    const uint64_t version = layout_.groupVersion;
    layout_ = CO_TRY(co_await peers_.locate(file_, change_.stripe));
    // A unit that could not be healed may now be another disk's.
    if (layout_.groupVersion != version) forgone_.reset();
    const bool committed = CO_TRY(co_await attempt());
    if (committed) co_return Done{};
    co_await peers_.pause(attempts);
  }
  co_return Error{EAGAIN, "the stripe is busy, or too many of its servers are down"};
}

// A caller on another node still has its lease, and should go on without this host.
Error StripeWriter::Transaction::sessionEnded() const {
  return {change_.holder == session_ ? catalog::kSessionLost : ENOTCONN,
          "the writer's session has expired"};
}

Task<Result<bool>> StripeWriter::Transaction::attempt() {
  size_t available = 0;
  size_t hopeless = 0;
  for (size_t unit = 0; unit < width(); ++unit) {
    available += !forgone_[unit] && peers_.reachable(serverOf(unit)) ? 1 : 0;
    hopeless += forgone_[unit] || peers_.lost(serverOf(unit)) ? 1 : 0;
    if (!peers_.reachable(serverOf(unit))) noteSlow(unit);
  }
  if (change_.hasty && available < width()) co_return Error{ECANCELED};
  if (hopeless > layout_.parityUnits) co_return beyondRepair(layout_, change_.stripe);
  if (available < layout_.dataUnits) co_return false;

  if (change_.source &&
      firstPlaceOf(*change_.source, width()) != firstPlaceOf(layout_.content, width()))
    CO_TRY(co_await fetchSource(peers_, layout_, change_));
  Result<WritePlan> plan = co_await planWrite(peers_, layout_, change_, known_);
  if (plan.code() == EIO && change_.heal.any() && !repairing()) {
    forgone_ |= std::exchange(change_.heal, {}) & ~arriving();
    co_return false;
  }
  if (!plan) co_return plan.error();
  if (plan->base) writer_.micros_ = std::max(writer_.micros_, plan->base->micros);
  const store::Timestamp stamp = nextStamp();
  const Tally tally = co_await prepare(plan.take(), stamp);
  // The stores that have prepared it ask the ledger in the end, and either outcome will do.
  if (tally.abandoned) co_return Error{ECANCELED};

  if (tally.prepared.count() == width()) {
    const store::Commit commit{store::stripeOf(layout_.content, change_.stripe), stamp};
    for (const ServerId server : layout_.servers) peers_.notify(server, commit);
    co_return true;
  }
  if ((tally.prepared | tally.silent).any()) {
    const bool committed = CO_TRY(co_await resolve(tally, stamp));
    if (committed) co_return true;
  }
  if (tally.failure) co_return *tally.failure;
  if (change_.source) {
    CO_TRY(co_await fetchSource(peers_, layout_, change_));
    co_return false;
  }
  if (tally.damaged.count() == width() && !repairing()) change_.lostVersion.emplace();
  forgone_ |= tally.unfit & change_.heal;
  change_.heal = (change_.heal | tally.unfit) & ~forgone_;
  co_return false;
}

// The units of places that are filling from a source. If the parity cannot heal one, it may yet
// come from there.
UnitSet StripeWriter::Transaction::arriving() const {
  UnitSet units;
  const Group* group = peers_.session().groups().find(layout_.group);
  for (size_t unit = 0; group != nullptr && unit < width(); ++unit) {
    const Member* member = group->memberOn(serverOf(unit));
    // A unit with no member has just changed hands.
    units[unit] = member == nullptr ||
                  (member->filling && member->source != ServerId{} && !peers_.lost(member->source));
  }
  return units;
}

store::Timestamp StripeWriter::Transaction::nextStamp() {
  const auto wall = static_cast<uint64_t>(std::max<int64_t>(peers_.clock().wallNs(), 0) / 1000);
  writer_.micros_ = std::max(writer_.micros_ + 1, wall);
  return {writer_.micros_, session_};
}

Task<Tally> StripeWriter::Transaction::prepare(WritePlan plan, store::Timestamp stamp) {
  store::Prepare request{.vacant = plan.vacant,
                         .holder = change_.holder,
                         .stripe = change_.stripe,
                         .layout = layout_,
                         .stamp = stamp,
                         .base = plan.base.value_or(stamp),
                         .source = std::move(plan.source)};
  Ballot ballot(peers_, layout_);
  for (size_t unit = 0; unit < width(); ++unit) {
    if (forgone_[unit] || !peers_.reachable(serverOf(unit))) continue;
    request.server = serverOf(unit);
    request.patch = plan.parts[unit].patch;
    request.extents = std::move(plan.parts[unit].extents);
    const bool rebuilt = change_.heal[unit] && change_.keepBelow != 0;
    request.purpose = rebuilt ? Purpose::kRepair : change_.purpose;
    ballot.ask(unit, request);
  }
  Tally tally;
  tally.abandoned = !co_await ballot.untilCounted(change_.hasty);
  for (const Ballot::Vote& vote : ballot.votes()) {
    if (!vote.answer || peers_.lagging(vote.server)) noteSlow(vote.unit);
    count(vote.unit, vote.answer.value_or(Error{EHOSTDOWN}), tally);
  }
  co_return tally;
}

void StripeWriter::Transaction::count(size_t unit, const Result<store::Prepare::Reply>& vote,
                                      Tally& tally) {
  const int code = vote.code();
  if (code == ENOSPC && change_.offer != nullptr) change_.offer->full.push_back(serverOf(unit));
  if (vote && !*vote) {
    tally.prepared.set(unit);
  } else if (vote) {
    tally.conflict = true;
    known_ = std::max(known_, (*vote)->version);
    if (change_.lostVersion) change_.lostVersion = std::max(*change_.lostVersion, (*vote)->latest);
    writer_.micros_ = std::max(writer_.micros_, (*vote)->latest.micros);
  } else if (isAbsence(code)) {
    tally.silent.set(unit);
  } else if (code == EAGAIN) {
    tally.conflict = true;
  } else if (change_.heal[unit] && (code == EIO || code == ENOSPC)) {
    if (repairing()) tally.failure = vote.error();
    tally.unfit.set(unit);
  } else if (code == EIO || code == ESTALE) {
    tally.unfit.set(unit);
    tally.damaged[unit] = code == EIO;
  } else {
    tally.failure = code == ECONNABORTED ? sessionEnded() : vote.error();
  }
}

// If another attempt could include a store that is up, make one rather than leave the store stale.
// A repair never leaves a store stale, or two servers that cannot reach each other would repair in
// turn for ever.
bool StripeWriter::Transaction::mayLeaveBehind(const Tally& tally) const {
  return !repairing() && !tally.conflict && !tally.failure && tally.unfit.none();
}

Task<Result<bool>> StripeWriter::Transaction::resolve(const Tally& tally, store::Timestamp stamp) {
  const auto slot = co_await writer_.resolving_.acquire();
  const catalog::Resolve request{layout_, change_.stripe, stamp, mayLeaveBehind(tally)};
  const Result<bool> outcome = co_await peers_.session().call(request);
  if (outcome.code() == catalog::kSessionLost) co_return sessionEnded();
  // The next attempt waits at the stores until this one has been committed or aborted.
  if (outcome.code() == EAGAIN) co_return false;
  co_return outcome;
}

Task<Status> StripeWriter::write(const Layout& layout, StripeChange change) {
  const auto queue =
      queues_.try_emplace(store::stripeOf(contentOf(layout, change.stripe), change.stripe)).first;
  ++queue->second.length;
  const Finally leave([&] {
    if (--queue->second.length == 0) queues_.erase(queue);
  });
  const auto turn = co_await queue->second.turn.acquire();
  if (peers_.session().id() == SessionId{}) co_await peers_.session().untilValid();
  Transaction transaction(*this, layout, std::move(change));
  co_return co_await transaction.run();
}

}  // namespace abacus::raid
