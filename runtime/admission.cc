#include "runtime/admission.h"

#include <algorithm>

#include "rpc/task/text.h"

namespace abacus {
namespace {

// What keeping any stack takes, besides its objects.
constexpr uint64_t kTenantBytes = 2 * kKiB;
// The price that a server tells clients is that of room for a stack of about this size.
constexpr uint64_t kQuotedBytes = kMiB;
constexpr Duration kIdleTime = 1s;
constexpr Duration kRivalryTime = 500ms;
constexpr Duration kReviewInterval = 100ms;
// By how much a bid must beat a stack that is here, so that two never take turns.
constexpr double kOutbidding = 1.25;
// A server with no CPU to spare keeps it for stacks that gain at least this much.
constexpr double kCrowdedShare = 0.9;
constexpr double kCrowdedGain = 0.25;

// A gain comes from the network, and may not even be a number.
double boundedGain(double gain) { return gain > 0 ? std::min(gain, hosting::kPinnedGain) : 0; }

}  // namespace

bool Admission::fits(uint64_t stacks, uint64_t memoryBytes) const {
  return stacks <= limits_.stacks && memoryBytes <= limits_.memoryBytes;
}

bool Admission::crowded() { return processor_.load().busy > kCrowdedShare; }

double Admission::gainOf(const Tenant& tenant) const {
  return clock_.now() - tenant.calledAt < kIdleTime ? tenant.bid.gain : 0;
}

std::vector<const Admission::Tenant*> Admission::weakest(uint64_t stacks, uint64_t memoryBytes) {
  stacks += figures_.stacks;
  memoryBytes += figures_.memoryBytes;
  std::vector<const Tenant*> chosen;
  if (fits(stacks, memoryBytes)) return chosen;
  const auto enoughWith = [&](const Tenant* tenant) {
    chosen.push_back(tenant);
    return fits(--stacks, memoryBytes -= tenant->bid.memoryBytes);
  };
  ++figures_.choices;
  std::vector<const Tenant*> active;
  for (const RingNode* node = &leastRecent_.next(); node != &leastRecent_; node = &node->next()) {
    ++figures_.stacksCompared;
    const auto* tenant = static_cast<const Tenant*>(node);
    if (gainOf(*tenant) > 0) {
      active.push_back(tenant);
    } else if (enoughWith(tenant)) {
      return chosen;
    }
  }
  std::stable_sort(active.begin(), active.end(),
                   [](const Tenant* a, const Tenant* b) { return a->bid.gain < b->bid.gain; });
  (void)std::any_of(active.begin(), active.end(), enoughWith);
  return chosen;
}

std::vector<GuestId> Admission::evict(const std::vector<const Tenant*>& tenants) {
  std::vector<GuestId> ids;
  for (const Tenant* tenant : tenants) remove(ids.emplace_back(tenant->id));
  figures_.evictions += ids.size();
  return ids;
}

Result<std::vector<GuestId>> Admission::admit(GuestId id, const hosting::Bid& bid) {
  if (!fits(1, bid.memoryBytes) || !fits(1, bid.memoryBytes + kTenantBytes)) {
    ++figures_.refusals;
    return Error{hosting::kNoRoom,
                 concat("the server hosts at most ", limits_.stacks, " stacks in ",
                        limits_.memoryBytes, " bytes, and this needs ", bid.memoryBytes)};
  }
  const hosting::Bid counted{bid.subject, boundedGain(bid.gain), bid.memoryBytes + kTenantBytes};
  const std::vector<const Tenant*> outbid = weakest(1, counted.memoryBytes);
  if (!outbid.empty() && counted.gain < kOutbidding * gainOf(*outbid.back())) {
    ++figures_.refusals;
    return Error{hosting::kNoRoom, "the server is full of stacks that gain as much from it"};
  }
  std::vector<GuestId> leaving = evict(outbid);
  Tenant& tenant = tenants_[id];
  tenant.id = id;
  tenant.bid = counted;
  tenant.calledAt = clock_.now();
  leastRecent_.append(tenant);
  ++subjects_[bid.subject].tenants;
  ++figures_.stacks;
  figures_.memoryBytes += counted.memoryBytes;
  return leaving;
}

void Admission::remove(GuestId id) {
  const auto found = tenants_.find(id);
  if (found == tenants_.end()) return;
  const hosting::Bid& bid = found->second.bid;
  if (--subjects_[bid.subject].tenants == 0) subjects_.erase(bid.subject);
  --figures_.stacks;
  figures_.memoryBytes -= bid.memoryBytes;
  tenants_.erase(found);
}

bool Admission::noteCall(GuestId id, double gain, bool changes) {
  const auto found = tenants_.find(id);
  if (found == tenants_.end()) return false;
  Tenant& tenant = found->second;
  const Instant now = tenant.calledAt = clock_.now();
  tenant.bid.gain = boundedGain(gain);
  leastRecent_.append(tenant);

  Subject& subject = subjects_[tenant.bid.subject];
  if (changes && subject.changers[0] != id.home) {
    subject.changers = {id.home, subject.changers[0]};
    subject.changedAt[1] = subject.changedAt[0];
  }
  if (changes) subject.changedAt[0] = now;
  const size_t other = subject.changers[0] == id.home ? 1 : 0;
  return subject.changers[other] != SessionId{} && now - subject.changedAt[other] < kRivalryTime;
}

std::vector<GuestId> Admission::review(GuestId id, uint64_t memoryBytes) {
  const auto found = tenants_.find(id);
  if (found == tenants_.end()) return {};
  const Tenant& tenant = found->second;
  const uint64_t needed = memoryBytes + kTenantBytes;
  figures_.memoryBytes += needed - std::exchange(found->second.bid.memoryBytes, needed);
  if (!fits(1, needed)) return evict({&tenant});
  if (!fits(figures_.stacks, figures_.memoryBytes)) return evict(weakest(0, 0));

  // When CPU is short, a stack that gains little is sent home after one of its own calls, so that
  // the server never has to search for such stacks.
  if (tenant.bid.gain >= kCrowdedGain || clock_.now() < cpuReviewedAt_ + kReviewInterval) return {};
  cpuReviewedAt_ = clock_.now();
  // A stack that is the only one in use may stay, since it gets only the CPU that the store leaves.
  const auto isOtherInUse = [&](const RingNode& node) {
    return &node != &leastRecent_ && &node != &tenant &&
           gainOf(static_cast<const Tenant&>(node)) > 0;
  };
  const RingNode& latest = leastRecent_.previous();
  const bool shared = isOtherInUse(latest) || isOtherInUse(latest.previous());
  return shared && crowded() ? evict({&tenant}) : std::vector<GuestId>();
}

double Admission::price() {
  if (clock_.now() < pricedAt_ + kReviewInterval) return price_;
  pricedAt_ = clock_.now();
  const auto outbid = weakest(1, std::min(kQuotedBytes, limits_.memoryBytes));
  price_ = std::max(outbid.empty() ? 0 : gainOf(*outbid.back()), crowded() ? kCrowdedGain : 0);
  price_ = limits_.stacks == 0 ? hosting::kPinnedGain : kOutbidding * price_;
  return price_;
}

}  // namespace abacus
