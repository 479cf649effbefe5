#include "runtime/placer.h"

#include <algorithm>
#include <cmath>

#include "rpc/log.h"

namespace abacus {
namespace {

constexpr Duration kReviewPause = 100ms;
// Per review. What happened half a second ago counts for a third.
constexpr double kFade = 0.8;
constexpr int kIdleReviews = 5;
// A stack younger than this teaches its family.
constexpr Duration kYouth = 2s;
// The pause after a move doubles while moves follow each other closely, so nothing oscillates.
constexpr Duration kLeastRest = 500ms;
constexpr Duration kMostRest = 30s;
constexpr size_t kMigrationsKept = 128;

// Holding calls and restoring costs about two round trips, and a little for being wrong.
double moveSeconds(const Conditions& conditions) {
  return 2 * conditions.clientLink.roundTripSeconds + 5e-3;
}

std::string explainGain(const Verdict& verdict) {
  const double saved = 1 - verdict.bestSeconds / verdict.currentSeconds;
  return concat("predicted to save ", std::lround(100 * saved), "% of the time");
}

Task<> closeStack(StackRef placed) { co_await placed->stack().close(); }

}  // namespace

Placer::Placer(Runtime& runtime) : runtime_(runtime) { tasks_.spawnUncharged(review()); }

Result<StackRef> Placer::open(StackPlan plan, CutRange range) {
  const auto placed = std::make_shared<Placed>();
  placed->stack_ = TRY(Stack::restore(runtime_, plan.objects));
  Stack& stack = *placed->stack_;
  plan.objects.clear();
  for (size_t level = 0; level < stack.size(); ++level) plan.family += " " + stack.kind(level);
  placed->plan_ = std::move(plan);
  placed->range_ = range;
  placed->born_ = runtime_.clock().now();
  all_.append(*placed);
  stack.onActivity = [this, self = placed.get()] { watch(*self); };
  stack.onHostLost = [this, self = placed.get()](size_t oldCut) {
    self->movedAt_ = runtime_.clock().now();
    self->rest_ = std::max(self->rest_, kLeastRest);
    record(*self, oldCut, "the server was lost or gave it back");
  };

  const auto family = families_.find(placed->plan_.family);
  size_t wanted = family != families_.end() ? family->second.cut : stack.size();
  if (const std::vector<Load>& expected = placed->plan_.expected; !expected.empty()) {
    wanted = chooseCut(expected, stack.size(), {}, conditions(), moveSeconds(conditions())).cut;
  }
  const size_t cut = std::min(std::max(wanted, range.least), range.most);
  if (cut >= stack.size()) return placed;
  std::optional<HostAddress> host = placed->plan_.host();
  if (!host) return placed;
  Caller connection = runtime_.connected(host->address);
  if (connection && !placed->plan_.mayBeRefused) {
    stack.startOn(cut, std::move(*host), std::move(connection));
  } else {
    const char* reason = range.allows(stack.size()) ? "expected to do best there" : "pinned";
    tasks_.spawnUncharged(moveInBackground(placed, cut, reason));
  }
  return placed;
}

void Placer::close(StackRef placed) {
  placed->unlink();
  tasks_.spawnUncharged(closeStack(std::move(placed)));
}

Task<Status> Placer::restrict(StackRef placed, CutRange range) {
  placed->range_ = range;
  keepRefusedHome(*placed);
  // Wait out any move that was decided before this.
  while (placed->moving_) co_await runtime_.clock().sleep(1ms);
  range = placed->range_;
  const size_t cut = std::min(std::max(placed->stack().cut(), range.least), range.most);
  if (cut == placed->stack().cut() || !placed->linked()) co_return Done{};
  co_return co_await move(placed, cut, "pinned");
}

std::vector<StackRef> Placer::stacks() const {
  std::vector<StackRef> found;
  for (Link* link = &all_.next(); link != &all_; link = &link->next()) {
    found.push_back(static_cast<Placed*>(link)->shared_from_this());
  }
  return found;
}

void Placer::watch(Placed& placed) {
  placed.idleTicks_ = 0;
  if (std::exchange(placed.watched_, true)) return;
  watched_.push_back(placed.shared_from_this());
  somethingToWatch_.wakeAll();
}

Task<> Placer::review() {
  for (;;) {
    while (watched_.empty()) co_await somethingToWatch_.wait();
    co_await runtime_.clock().sleep(kReviewPause);
    for (StackRef& placed : std::exchange(watched_, {})) {
      if (sample(*placed)) decide(placed);
      placed->watched_ = placed->stack().busy() || ++placed->idleTicks_ < kIdleReviews;
      if (placed->watched_) {
        watched_.push_back(std::move(placed));
      } else {
        placed->loads_ = {};
      }
    }
    decideFamilies();
  }
}

// Returns whether the stack was called since the last sample.
bool Placer::sample(Placed& placed) {
  Stack& stack = placed.stack();
  stack.rearm();
  std::vector<Usage> usage = stack.usage();
  placed.sampled_.resize(stack.size());
  placed.loads_.resize(stack.size());
  Family* family = nullptr;
  if (runtime_.clock().now() - placed.born_ < kYouth) {
    const Family fresh{stack.size(), std::vector<Load>(stack.size())};
    family = &families_.try_emplace(placed.plan_.family, fresh).first->second;
  }
  bool called = stack.busy();
  for (size_t level = 0; level < stack.size(); ++level) {
    const Usage recent = usage[level] - placed.sampled_[level];
    placed.loads_[level].fade(kFade);
    placed.loads_[level].add(recent);
    if (family != nullptr) family->loads[level].add(recent);
    called = called || recent.served.calls > 0;
  }
  placed.sampled_ = std::move(usage);
  return called;
}

void Placer::decide(const StackRef& placed) {
  if (placed->moving_ || !placed->linked()) return;
  if (runtime_.clock().now() < placed->movedAt_ + placed->rest_) return;
  const size_t current = placed->stack().cut();
  const Conditions now = conditions();
  const Verdict verdict = chooseCut(placed->loads_, current, placed->range_, now, moveSeconds(now));
  if (verdict.cut == current) return;
  const std::string reason = placed->range_.allows(current) ? explainGain(verdict) : "pinned";
  tasks_.spawn(moveInBackground(placed, verdict.cut, reason));
}

void Placer::decideFamilies() {
  const Conditions now = conditions();
  for (auto& [name, family] : families_) {
    family.cut = chooseCut(family.loads, family.cut, {}, now, moveSeconds(now)).cut;
    for (Load& load : family.loads) load.fade(kFade);
  }
}

Task<> Placer::moveInBackground(StackRef placed, size_t cut, std::string reason) {
  const Duration since = runtime_.clock().now() - placed->movedAt_;
  placed->rest_ = since < 4 * placed->rest_ ? std::min(2 * placed->rest_, kMostRest) : kLeastRest;
  const Status moved = co_await move(placed, cut, std::move(reason));
  if (!moved) logDebug(placed->label(), " did not move: ", moved.error().describe());
}

Task<Status> Placer::move(StackRef placed, size_t cut, std::string reason) {
  Stack& stack = placed->stack();
  placed->movedAt_ = runtime_.clock().now();
  const std::optional<HostAddress> host = placed->plan_.host();
  if (cut < stack.size() && !host) co_return Error{EHOSTDOWN, "no server can take it now"};
  const size_t oldCut = stack.cut();
  placed->moving_ = true;
  const Status moved = co_await stack.move(cut, host.value_or(HostAddress{}));
  placed->moving_ = false;
  placed->movedAt_ = runtime_.clock().now();
  if (moved) record(*placed, oldCut, reason);
  if (moved.code() != ENOEXEC || !host) co_return moved;

  // Those below the top one may still be welcome.
  placed->refusals_.resize(cut + 1, concat("on ", host->address, ", ", moved.error().describe()));
  keepRefusedHome(*placed);
  co_return co_await move(placed, cut + 1, std::move(reason));
}

void Placer::keepRefusedHome(Placed& placed) {
  placed.range_.least = std::max(placed.range_.least, placed.refusals_.size());
  placed.range_.most = std::max(placed.range_.most, placed.range_.least);
}

void Placer::record(const Placed& placed, size_t oldCut, const std::string& reason) {
  const Stack& stack = placed.stack();
  const std::string host = stack.cut() < oldCut ? stack.host().address : "";
  for (size_t level = std::min(oldCut, stack.cut()); level < std::max(oldCut, stack.cut());
       ++level) {
    if (migrations_.size() == kMigrationsKept) migrations_.pop_front();
    migrations_.push_back(
        {placed.label(), stack.kind(level), host, reason, runtime_.clock().wallNs()});
    ++migrationCount_;
  }
}

}  // namespace abacus
