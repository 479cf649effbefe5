#include "runtime/placer.h"

#include <algorithm>

#include "rpc/task/log.h"

namespace abacus {
namespace {

constexpr Duration kReviewPause = 50ms;
// A stack that has kept its callers waiting for less since the last review is not worth weighing.
constexpr Duration kLeastStall = 1ms;
// The work of a stack younger than kYouth shows where its family should start. Each review samples
// only a few such stacks.
constexpr Duration kYouth = 2s;
constexpr size_t kFamilySample = 128;
// A stack is fighting with other clients if this share of its stall is spent waiting for them.
constexpr double kFightingShare = 0.2;
// A stack that has done this much more than its opener said has an unknown amount left.
constexpr double kWorkOverrun = 1.25;
constexpr Duration kLeastRetryPause = 300ms;
constexpr Duration kMostRetryPause = 30s;
constexpr size_t kMigrationsKept = 128;

Task<> closeStack(StackRef placed) { co_await placed->stack().close(); }

size_t nearestAllowed(size_t cut, CutRange range) {
  return std::min(std::max(cut, range.least), range.most);
}

bool isPinnedToHost(const Placer::Placed& placed) {
  return !placed.range().allows(placed.stack().size());
}

}  // namespace

Placer::Placer(Runtime& runtime) : runtime_(runtime), prober_(runtime) {
  tasks_.spawnUncharged(review());
}

void Placer::stop() {
  tasks_.cancel();
  prober_.stop();
}

Result<StackRef> Placer::open(StackPlan plan, CutRange range) {
  const auto placed = std::make_shared<Placed>();
  placed->stack_ = TRY(Stack::restore(runtime_, plan.objects));
  Stack& stack = *placed->stack_;
  for (size_t level = 0; level < stack.size(); ++level) plan.family += " " + stack.kind(level);
  auto family = families_.find(plan.family);
  if (family == families_.end()) {
    family =
        families_.emplace(plan.family, Family{stack.size(), MigrationPolicy(plan.workLevel)}).first;
  }
  placed->family_ = &family->second;
  placed->label_ = std::move(plan.label);
  placed->hosts_ = std::move(plan.hosts);
  placed->workLevel_ = plan.workLevel;
  if (!plan.expected.empty()) placed->expectedWork_ = plan.expected[plan.workLevel].served.bytes;
  placed->range_ = range;
  placed->born_ = runtime_.clock().now();
  stack.bid.subject = plan.subject;
  stack.onActivity = [this, self = placed.get()] { watch(*self); };
  stack.onHostLost = [this, self = placed.get()](size_t oldCut) {
    backOff(*self);
    if (self->policy_) self->policy_->forget(runtime_.clock().now());
    record(*self, oldCut, self->stack().size(), "the server was lost or gave it back");
  };
  start(placed, plan.expected, plan.mayBeRefused);
  return placed;
}

void Placer::start(const StackRef& placed, const std::vector<Load>& expected, bool mayBeRefused) {
  Stack& stack = placed->stack();
  const bool pinned = isPinnedToHost(*placed);
  const bool foreseen = !expected.empty() && runtime_.metering;
  Choice choice{nearestAllowed(placed->family_->cut, placed->range_)};
  if (choice.cut == stack.size() && !foreseen) return;
  const std::vector<HostAddress> hosts = placed->hosts_();
  if (hosts.empty()) return;
  const std::vector<Conditions> candidates = prober_.conditions(hosts);
  if (foreseen) {
    const Work work{.loads = expected, .cut = stack.size()};
    choice = choose(work, placed->range_, candidates);
    const double saved = predict(work, candidates[0], work.cut, candidates[0]).cost() - choice.cost;
    if (choice.cut == stack.size() || (!pinned && saved < moveSeconds(work, 0, candidates[0]))) {
      return;
    }
  } else {
    choice.gain = placed->family_->policy.gain();
  }
  if (pinned || !foreseen) {
    const double gain = pinned ? 1 : choice.gain;
    const auto admits = [&](const Conditions& each) { return each.host.price <= gain; };
    choice.host = std::find_if(candidates.begin(), candidates.end(), admits) - candidates.begin();
    if (choice.host == hosts.size()) return;
  }
  stack.bid.gain = pinned ? hosting::kPinnedGain : choice.gain;
  const HostAddress& host = hosts[choice.host];
  Caller connection = runtime_.connected(host.address);
  if (connection && !mayBeRefused) {
    stack.startOn(choice.cut, host, std::move(connection));
  } else {
    tasks_.spawnUncharged(
        obey(placed, choice.cut, host, pinned ? "pinned" : "expected to do best there"));
  }
}

void Placer::close(StackRef placed) {
  placed->closed_ = true;
  tasks_.spawnUncharged(closeStack(std::move(placed)));
}

Task<Status> Placer::restrict(StackRef placed, CutRange range) {
  const CutRange before = std::exchange(placed->range_, range);
  keepRefusedHome(*placed);
  // Wait out any move that was decided before this.
  while (placed->moving_) co_await runtime_.clock().sleep(1ms);
  range = placed->range_;
  Stack& stack = placed->stack();
  if (range.least != before.least ||
      std::min(range.most, stack.size()) != std::min(before.most, stack.size())) {
    placed->policy_.reset();
  }
  if (isPinnedToHost(*placed)) stack.bid.gain = hosting::kPinnedGain;
  const size_t cut = nearestAllowed(stack.cut(), range);
  if (cut == stack.cut() || placed->closed_) co_return Done{};
  co_return co_await move(placed, cut, std::nullopt, "pinned");
}

void Placer::watch(Placed& placed) {
  if (std::exchange(placed.watched_, true)) return;
  placed.sampledAt_ = runtime_.clock().now();
  watched_.push_back(placed.shared_from_this());
  somethingToWatch_.wakeAll();
}

Task<> Placer::review() {
  for (;;) {
    while (watched_.empty()) co_await somethingToWatch_.wait();
    co_await runtime_.clock().sleep(kReviewPause);
    const Instant now = runtime_.clock().now();
    prober_.measureLink();
    for (StackRef& placed : std::exchange(watched_, {})) {
      Stack& stack = placed->stack();
      stack.rearm();
      if (!placed->closed_) reviewStack(placed, now);
      placed->watched_ = stack.busy();
      if (placed->watched_) watched_.push_back(std::move(placed));
    }
    for (auto& [name, family] : families_) reviewFamily(family, now);
  }
}

std::vector<HostAddress> Placer::hostsOf(const Placed& placed) {
  std::vector<HostAddress> hosts = placed.hosts_();
  const Stack& stack = placed.stack();
  if (stack.cut() < stack.size()) {
    std::erase(hosts, stack.host());
    hosts.insert(hosts.begin(), stack.host());
  }
  return hosts;
}

void Placer::reviewStack(const StackRef& placed, Instant now) {
  Stack& stack = placed->stack();
  const CutRange range = placed->range_;
  if (!range.allows(stack.cut()) && !placed->moving_ && now >= placed->retryAt_) {
    tasks_.spawn(obey(placed, nearestAllowed(stack.cut(), range), std::nullopt, "pinned"));
  }
  const std::vector<Usage> earlier = std::exchange(placed->sampled_, stack.usage());
  const std::vector<Usage>& usage = placed->sampled_;
  const Duration elapsed = now - std::exchange(placed->sampledAt_, now);
  const Duration stall(usage[0].stallNs - (earlier.empty() ? 0 : earlier[0].stallNs));
  Family& family = *placed->family_;
  const bool free = range.least == 0 && range.most >= stack.size();
  const bool teaches = free && now - placed->born_ < kYouth && stack.cut() == family.cut &&
                       family.sampled < kFamilySample;
  // A stack that has had only one short burst of work gets no policy of its own. Its work counts
  // towards its family's.
  const bool busy = placed->policy_ || (stall >= kLeastStall && (stack.busy() || !earlier.empty()));
  if (placed->moving_ || (!busy && !teaches)) return;

  std::vector<HostAddress> hosts = hostsOf(*placed);
  const std::vector<Conditions> candidates = prober_.conditions(hosts);
  Work latest = workOf(usage, earlier, stack.cut(), placed->workLevel_, candidates.front());
  latest.seconds = seconds(elapsed);
  latest.rivals = stack.hasRivals();
  if (teaches) {
    family.latest.add(latest);
    if (family.sampled++ == 0) family.hosts = hosts;
  }
  if (!busy || stack.retired() || !range.allows(stack.cut())) return;

  if (!placed->policy_) placed->policy_ = std::make_unique<MigrationPolicy>(placed->workLevel_);
  MigrationPolicy::Case given{now, range, candidates};
  if (hosts.empty()) given.range.least = stack.size();
  // Clients that fight over something must all pick the same server.
  if (latest.rivals || latest.contended() || placed->policy_->recent().contended()) {
    given.candidates = given.candidates.first(1);
    if (meetRivals(placed, now)) return;
  }
  const auto done = static_cast<double>(usage[placed->workLevel_].done);
  if (done < kWorkOverrun * placed->expectedWork_) {
    given.workLeft = std::max(placed->expectedWork_ - done, 0.0);
  }
  const std::optional<MigrationPolicy::Order> order = weigh(*placed->policy_, latest, given, hosts);
  stack.bid.gain = isPinnedToHost(*placed) ? hosting::kPinnedGain : placed->policy_->gain();
  if (!order) return;
  std::optional<HostAddress> host;
  if (!hosts.empty()) host = hosts[order->choice.host];
  tasks_.spawn(obey(placed, order->choice.cut, host, order->reason));
}

// Moves a hosted stack to the server that its rivals use. Stacks that were hosted on different
// servers before they began to share something would otherwise go on fighting over it.
bool Placer::meetRivals(const StackRef& placed, Instant now) {
  const Stack& stack = placed->stack();
  const Work& recent = placed->policy_->recent();
  if (stack.cut() == stack.size() || recent.cut != stack.cut() || recent.loads.empty() ||
      now < placed->retryAt_) {
    return false;
  }
  const Load& top = recent.loads[stack.cut()];
  const std::vector<HostAddress> hosts = placed->hosts_();
  if (top.changes < 1 || top.contendedSeconds < kFightingShare * top.stallSeconds ||
      hosts.empty() || hosts.front() == stack.host() ||
      runtime_.knownHost(hosts.front().address).state.price > stack.bid.gain) {
    return false;
  }
  backOff(*placed);
  tasks_.spawn(obey(placed, stack.cut(), hosts.front(), "to join the others that use it"));
  return true;
}

// Decides where the family's next stacks start. Contention and cached bytes are left out, because
// they belong to one stack and say nothing about the next.
void Placer::reviewFamily(Family& family, Instant now) {
  if (std::exchange(family.sampled, 0) == 0) return;
  Work latest = std::exchange(family.latest, {});
  latest.seconds = seconds(kReviewPause);
  latest.rivals = false;
  for (Load& load : latest.loads) load.contendedSeconds = load.cachedBytes = 0;
  family.hosts.resize(std::min<size_t>(family.hosts.size(), 1));
  const std::vector<Conditions> candidates = prober_.conditions(family.hosts);
  if (const auto order = weigh(family.policy, latest, {now, {}, candidates}, family.hosts)) {
    family.cut = order->choice.cut;
    family.policy.noteMoved(now);
  }
}

std::optional<MigrationPolicy::Order> Placer::weigh(MigrationPolicy& policy, const Work& latest,
                                                    MigrationPolicy::Case given,
                                                    const std::vector<HostAddress>& hosts) {
  ++figures_.decisions;
  figures_.candidatesWeighed += given.candidates.size();
  const uint64_t undoneBefore = policy.undone();
  std::optional<MigrationPolicy::Order> order = policy.review(latest, given);
  figures_.undone += policy.undone() - undoneBefore;
  const size_t size = latest.loads.size();
  if (latest.stallSeconds() < seconds(kLeastStall) || given.range.least >= size) return order;
  prober_.refresh(hosts);
  if (latest.cut < size && !hosts.empty()) {
    Conditions faster = given.candidates.front();
    const double current = predict(policy.recent(), faster, latest.cut, faster).cost();
    faster.link.bytesPerSecond = faster.host.link.bytesPerSecond;
    if (predict(policy.recent(), given.candidates.front(), size, faster).cost() < current) {
      prober_.refreshBandwidth(hosts.front());
    }
  }
  return order;
}

Task<> Placer::obey(StackRef placed, size_t cut, std::optional<HostAddress> host,
                    std::string reason) {
  const Status moved = co_await move(placed, cut, std::move(host), std::move(reason));
  const Instant now = runtime_.clock().now();
  if (placed->policy_) moved ? placed->policy_->noteMoved(now) : placed->policy_->noteFailed(now);
  if (moved) co_return;
  backOff(*placed);
  logDebug(placed->label(), " did not move: ", moved.error().describe());
}

Task<Status> Placer::move(StackRef placed, size_t cut, std::optional<HostAddress> host,
                          std::string reason) {
  Stack& stack = placed->stack();
  if (!host && cut < stack.size()) {
    const std::vector<HostAddress> hosts = hostsOf(*placed);
    Status moved = Error{EHOSTDOWN, "no server can take it now"};
    for (const HostAddress& each : hosts) {
      moved = co_await move(placed, cut, each, reason);
      if (moved.code() != hosting::kNoRoom) co_return moved;
      runtime_.noteHost(each.address, {.price = hosting::kPinnedGain});
    }
    co_return moved;
  }
  const size_t oldCut = stack.cut();
  const HostAddress oldHost = stack.host();
  placed->moving_ = true;
  const Status moved = co_await stack.move(cut, host.value_or(HostAddress{}));
  placed->moving_ = false;
  // The meters start afresh, because work done during the move describes neither place.
  placed->sampled_ = stack.usage();
  placed->sampledAt_ = runtime_.clock().now();
  const bool rehosted = stack.cut() < stack.size() && stack.host() != oldHost;
  record(*placed, std::min(oldCut, stack.cut()),
         rehosted ? stack.size() : std::max(oldCut, stack.cut()),
         moved ? reason : moved.error().describe());
  // This node made the object from the same state, so a host that finds that invalid is older.
  const bool older = moved.code() == EINVAL;
  if ((moved.code() != ENOEXEC && !older) || !host) co_return moved;

  // The host cannot run the top object. The objects below it may still move there.
  placed->refusals_.resize(cut + 1,
                           concat("on ", host->address, older ? ", which needs an upgrade, " : ", ",
                                  moved.error().describe()));
  keepRefusedHome(*placed);
  if (placed->policy_) placed->policy_->forget(runtime_.clock().now());
  co_return co_await move(placed, cut + 1, std::move(host), std::move(reason));
}

void Placer::keepRefusedHome(Placed& placed) {
  placed.range_.least = std::max(placed.range_.least, placed.refusals_.size());
  placed.range_.most = std::max(placed.range_.most, placed.range_.least);
}

void Placer::backOff(Placed& placed) {
  const Instant now = runtime_.clock().now();
  const bool again = now < placed.retryAt_ + 4 * placed.retryPause_;
  placed.retryPause_ = again ? std::min(2 * placed.retryPause_, kMostRetryPause) : kLeastRetryPause;
  placed.retryAt_ = now + placed.retryPause_;
}

void Placer::record(const Placed& placed, size_t first, size_t end, const std::string& reason) {
  const Stack& stack = placed.stack();
  for (size_t level = first; level < end; ++level) {
    if (migrations_.size() == kMigrationsKept) migrations_.pop_front();
    migrations_.push_back({placed.label(), stack.kind(level),
                           level >= stack.cut() ? stack.host().address : "", reason,
                           runtime_.clock().wallNs()});
    ++figures_.migrations;
  }
}

Placer::Figures Placer::figures() const {
  Figures figures = figures_;
  figures.probes = prober_.probes();
  return figures;
}

Explanation Placer::explain(const Placed& placed) const {
  const Stack& stack = placed.stack();
  const Instant now = runtime_.clock().now();
  const std::vector<HostAddress> hosts = hostsOf(placed);
  const std::vector<Conditions> candidates = prober_.conditions(hosts);
  Explanation explanation{.kinds = stack.kinds(), .range = placed.range_};
  const MigrationPolicy* policy = placed.policy_.get();
  if (policy != nullptr && !policy->recent().loads.empty() && policy->recent().cut == stack.cut()) {
    explanation.work = policy->recent();
  } else {
    explanation.work =
        workOf(stack.usage(), {}, stack.cut(), placed.workLevel_, candidates.front());
    explanation.work.seconds = seconds(now - placed.born_ + 1us);
  }
  for (size_t i = 0; i < candidates.size(); ++i) {
    Explanation::Candidate& candidate = explanation.candidates.emplace_back();
    candidate.address = i < hosts.size() ? hosts[i].address : "";
    candidate.conditions = candidates[i];
    for (size_t cut = 0; cut <= stack.size(); ++cut) {
      candidate.predictions.push_back(
          predict(explanation.work, candidates.front(), cut, candidates[i]));
    }
  }
  if (!runtime_.metering) {
    explanation.reasoning = "Metering is off, so only pins move it.";
  } else if (placed.range_.least == std::min(placed.range_.most, stack.size())) {
    explanation.reasoning = "Pins, or servers that lack one of its kinds, leave it one cut.";
  } else if (policy != nullptr) {
    explanation.reasoning = policy->reasoning(now);
  } else {
    explanation.reasoning =
        "It started where others like it did best, and has not been busy enough to weigh since.";
  }
  return explanation;
}

}  // namespace abacus
