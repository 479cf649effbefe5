#include "runtime/model.h"

#include <algorithm>
#include <array>
#include <numeric>

namespace abacus {
namespace {

// What a call over the network costs each end on the reference core. No account is charged that.
constexpr double kCpuPerRemoteCall = 20e-6;
constexpr double kCpuPerRemoteByte = 0.5e-9;
// For making a change durable on a host, until that has been measured.
constexpr double kAssumedCommitSeconds = 0.5e-3;
// Round trips to take something over from another client (ask, recall, its commit) and give it
// back.
constexpr double kHandoverRounds = 6;
// The most of a node's CPU that other work is assumed to take, since a stack always gets a turn.
constexpr double kMostOthersBusy = 0.75;
// A host's real work for a stack, over what the stack's meters show. The rest is its store's.
constexpr double kHostWorkPerMetered = 2.5;
constexpr double kOtherHostGain = 0.25;

// The time that work keeps each resource busy, which may overlap, and round trips, which do not.
struct Cost {
  enum Resource { kClientLink, kServerLink, kClientCpu, kHostCpu };

  double longest() const { return *std::max_element(busy.begin(), busy.end()); }
  double total() const { return std::accumulate(busy.begin(), busy.end(), 0.0); }

  double waiting = 0;
  std::array<double, 4> busy{};
};

double remoteCpu(const Flow& flow) {
  return flow.calls * kCpuPerRemoteCall + flow.bytes * kCpuPerRemoteByte;
}

// Seconds on that node for each on the reference core.
double paceOf(const ProcessorLoad& processor) {
  return std::max(processor.stretch, 1 / processor.quota) / processor.speed;
}

// How long the object at `level` would wait for other clients' leases with the stack cut at `cut`.
// Such a wait lasts a few round trips of whichever link the object is behind, and clients that
// contend for one thing all choose the same host.
double contentionSeconds(const Work& work, size_t level, size_t cut, const Conditions& there) {
  const Load& load = work.loads[level];
  const bool wasHosted = level >= work.cut;
  if (wasHosted == (level >= cut) || load.changes == 0) return load.contendedSeconds;
  if (!wasHosted) {
    return load.contendedSeconds *
           std::min(there.host.link.roundTripSeconds / there.link.roundTripSeconds, 1.0);
  }
  // A host makes each change durable at once, which hides what waiting for that costs at home.
  const double syncs = level == 0 ? std::min(work.syncs, load.changes) : 0;
  return load.contendedSeconds +
         syncs * (work.rivals ? 1 + kHandoverRounds : 1) * there.link.roundTripSeconds;
}

// What the work would cost at that cut, with nothing else running on either node.
Cost costAlone(const Work& work, size_t cut, const Conditions& there) {
  Cost cost;
  for (size_t level = 0; level < work.loads.size(); ++level) {
    const Load& load = work.loads[level];
    const bool hosted = level >= cut;
    const LinkEstimate& link = hosted ? there.host.link : there.link;
    cost.waiting += load.anchored.rounds * link.roundTripSeconds;
    cost.waiting += contentionSeconds(work, level, cut, there);
    cost.busy[hosted ? Cost::kServerLink : Cost::kClientLink] +=
        (load.anchored.bytes + (hosted == (level >= work.cut) ? 0 : load.coldBytes)) /
        link.bytesPerSecond;
    cost.busy[hosted ? Cost::kHostCpu : Cost::kClientCpu] +=
        load.cpuSeconds + remoteCpu(load.anchored);
    if (level != cut) continue;
    cost.waiting += load.served.rounds * there.link.roundTripSeconds;
    cost.waiting += cut == work.cut
                        ? load.commitSeconds
                        : std::min(load.changes, load.served.rounds) * kAssumedCommitSeconds;
    cost.busy[Cost::kClientLink] += load.served.bytes / there.link.bytesPerSecond;
    cost.busy[Cost::kClientCpu] += remoteCpu(load.served);
    cost.busy[Cost::kHostCpu] += remoteCpu(load.served);
  }
  cost.busy[Cost::kClientCpu] *= paceOf(there.processor);
  cost.busy[Cost::kHostCpu] *= paceOf(there.host.processor);
  return cost;
}

double othersBusy(const ProcessorLoad& processor, double ownSeconds, const Work& work) {
  const double own = work.seconds > 0 ? ownSeconds / work.seconds : 0;
  return std::clamp(processor.busy - own, 0.0, kMostOthersBusy);
}

void addFlow(Flow& flow, const Flow& more) {
  flow = {flow.calls + more.calls, flow.bytes + more.bytes, flow.rounds + more.rounds};
}

Flow flowOf(const Traffic& traffic) {
  return {static_cast<double>(traffic.calls),
          static_cast<double>(traffic.requestBytes + traffic.replyBytes),
          static_cast<double>(traffic.rounds)};
}

// Corrects a short sample for caches. While an object drains a buffer or reads ahead, more bytes
// flow below it than above, which cannot last. And bytes that it serves from its cache count as
// reuse only as far as it has served more than the cache holds.
void allowForCaches(Work& work, std::span<const Usage> totals, size_t workLevel) {
  const auto bytesAt = [&](size_t level) { return flowOf(totals[level].served).bytes + 1; };
  for (size_t level = totals.size() - 1; level-- > workLevel;) {
    Load& load = work.loads[level];
    const Flow& below = work.loads[level + 1].served;
    const double share = std::min((bytesAt(level) + load.cachedBytes) / bytesAt(level + 1), 1.0);
    if (load.served.bytes < share * below.bytes) {
      load.served.bytes = share * below.bytes;
      load.served.rounds = std::max(load.served.rounds, share * below.rounds);
    }
    load.coldBytes = std::max(load.served.bytes - below.bytes, 0.0) *
                     std::min(load.cachedBytes / bytesAt(level), 1.0);
  }
}

constexpr std::array kLoadTotals{&Load::changes,          &Load::ended,        &Load::done,
                                 &Load::cpuSeconds,       &Load::stallSeconds, &Load::commitSeconds,
                                 &Load::contendedSeconds, &Load::coldBytes};

}  // namespace

void Work::add(const Work& later) {
  loads.resize(later.loads.size());
  for (size_t level = 0; level < loads.size(); ++level) {
    Load& load = loads[level];
    addFlow(load.served, later.loads[level].served);
    addFlow(load.anchored, later.loads[level].anchored);
    for (const auto total : kLoadTotals) load.*total += later.loads[level].*total;
    load.cachedBytes = later.loads[level].cachedBytes;
  }
  syncs += later.syncs;
  seconds += later.seconds;
  cut = later.cut;
  rivals = later.rivals;
}

void Work::fade(double factor) {
  for (Load& load : loads) {
    for (Flow* flow : {&load.served, &load.anchored}) {
      *flow = {flow->calls * factor, flow->bytes * factor, flow->rounds * factor};
    }
    for (const auto total : kLoadTotals) load.*total *= factor;
  }
  syncs *= factor;
  seconds *= factor;
}

Work workOf(std::span<const Usage> later, std::span<const Usage> earlier, size_t cut,
            size_t workLevel, const Conditions& conditions) {
  // A host's figures lag by a call, so a total can seem to step back.
  const auto inSeconds = [](uint64_t ns) {
    return std::max(seconds(Duration(static_cast<int64_t>(ns))), 0.0);
  };
  Work work{.cut = cut};
  work.loads.reserve(later.size());
  for (size_t level = 0; level < later.size(); ++level) {
    const Usage used = earlier.empty() ? later[level] : later[level] - earlier[level];
    const ProcessorLoad& processor = level < cut ? conditions.processor : conditions.host.processor;
    work.syncs += static_cast<double>(used.syncs);
    work.loads.push_back({flowOf(used.served), flowOf(used.anchored),
                          static_cast<double>(used.changes), static_cast<double>(used.ended),
                          static_cast<double>(used.done),
                          inSeconds(used.cpuNs) * processor.speed / processor.stretch,
                          inSeconds(used.stallNs), inSeconds(used.contendedNs),
                          inSeconds(used.commitNs), static_cast<double>(used.cachedBytes)});
  }
  allowForCaches(work, later, workLevel);
  return work;
}

Prediction predict(const Work& work, const Conditions& actual, size_t cut,
                   const Conditions& there) {
  Cost was = costAlone(work, work.cut, actual);
  Cost then = costAlone(work, cut, there);
  const double ownOnHost = kHostWorkPerMetered * was.busy[Cost::kHostCpu];
  const double onClient = othersBusy(actual.processor, was.busy[Cost::kClientCpu], work);
  const double onHost = othersBusy(there.host.processor, &there == &actual ? ownOnHost : 0, work);
  const double harm = then.busy[Cost::kHostCpu] * onHost;
  was.busy[Cost::kClientCpu] /= 1 - onClient;
  then.busy[Cost::kClientCpu] /= 1 - onClient;
  was.busy[Cost::kHostCpu] /= 1 - othersBusy(actual.host.processor, ownOnHost, work);
  then.busy[Cost::kHostCpu] /= 1 - onHost;

  // The measured stall says how far resources overlap, and how much of the work is background.
  const double stall = work.stallSeconds();
  const double least = was.waiting + was.longest();
  const double most = was.waiting + was.total();
  if (work.seconds == 0 || most == 0) return {then.waiting + then.total(), harm};
  if (stall < least) return {(then.waiting + then.longest()) * stall / least, harm * stall / least};
  if (stall < most) {
    const double serial = (stall - least) / (most - least);
    return {then.waiting + then.longest() + serial * (then.total() - then.longest()), harm};
  }
  // The rest is the disks' time, the same anywhere, or on a full link the wait behind other calls.
  const double queued = was.total() > 0 ? actual.linkBusy * actual.linkBusy : 0;
  const double change = queued > 0 ? then.total() / was.total() : 1;
  return {then.waiting + then.total() + (stall - most) * (1 - queued + queued * change), harm};
}

double moveSeconds(const Work& work, size_t cut, const Conditions& there) {
  double total = 2 * there.link.roundTripSeconds;
  for (size_t level = std::min(cut, work.cut); level + 1 < work.loads.size(); ++level) {
    const Load& load = work.loads[level];
    if ((level >= cut) == (level >= work.cut) || load.served.bytes == 0) continue;
    const double reused = 1 - std::min(work.loads[level + 1].served.bytes / load.served.bytes, 1.0);
    const LinkEstimate& link = level >= cut ? there.host.link : there.link;
    total += reused * load.cachedBytes / link.bytesPerSecond;
  }
  return total;
}

Choice choose(const Work& work, CutRange range, std::span<const Conditions> candidates) {
  const size_t size = work.loads.size();
  const Conditions& actual = candidates.front();
  const double home = predict(work, actual, size, actual).cost();
  const auto choiceOf = [&](size_t cut, size_t host) {
    const double cost = predict(work, actual, cut, candidates[host]).cost();
    return Choice{cut, host, cost, home > 0 ? 1 - cost / home : 0};
  };
  const size_t most = std::min(range.most, size);
  Choice best;
  for (size_t host = 0; host < candidates.size(); ++host) {
    const bool present = host == 0 && work.cut < size;
    // From the bottom, so that each further object leaves home only if that is clearly better.
    Choice here = choiceOf(most, host);
    for (size_t cut = most; cut-- > range.least;) {
      const Choice next = choiceOf(cut, host);
      const double margin = present && cut >= work.cut ? 0 : kLeastGain;
      const bool affordable = present || next.gain >= candidates[host].host.price;
      if (affordable && next.cost < (1 - margin) * here.cost) here = next;
    }
    const double margin = best.cut == size ? kLeastGain : kOtherHostGain;
    if (host != 0 && here.cut < size && here.gain < candidates[host].host.price) continue;
    if (host == 0 || here.cost < (1 - margin) * best.cost) best = here;
  }
  return best;
}

bool Work::contended() const {
  return std::any_of(loads.begin(), loads.end(),
                     [](const Load& load) { return load.contendedSeconds > 0; });
}

}  // namespace abacus
