#include "objects/raid/raid.h"

#include <algorithm>

namespace abacus::raid {
namespace {

constexpr uint64_t kMostOffset = INT64_MAX;
constexpr uint32_t kListingPage = 256;

// The part of `range` that falls in one unit, counted from the content's first, as the unit sees
// it.
Range withinUnit(const Layout& layout, uint64_t unit, Range range) {
  const uint64_t start = unit * layout.unitBytes;
  const uint64_t first = std::clamp(range.offset, start, start + layout.unitBytes);
  return {first - start, std::clamp(range.end(), first, start + layout.unitBytes) - first};
}

// Adds the extent to the last of the changes, and to new ones as it enters other stripes.
void distribute(const Layout& layout, const Extent& extent, std::vector<StripeChange>& changes) {
  for (uint64_t at = extent.offset; at < extent.end();) {
    const uint64_t unit = at / layout.unitBytes;
    const uint64_t stripe = unit / layout.dataUnits;
    if (changes.empty() || changes.back().stripe != stripe) {
      changes.push_back({.stripe = stripe, .units = std::vector<Sparse>(layout.dataUnits)});
    }
    const Range part = withinUnit(layout, unit, {extent.offset, extent.data.size()});
    store::extend(changes.back().units[unit % layout.dataUnits], part.offset,
                  extent.data.slice(at - extent.offset, part.length));
    at += part.length;
  }
}

void addZeroing(const Layout& layout, uint64_t stripe, Range range,
                std::vector<StripeChange>& changes) {
  const uint64_t start = std::max(range.offset, stripe * layout.stripeBytes());
  const uint64_t end = std::min(range.end(), (stripe + 1) * layout.stripeBytes());
  if (start >= end) return;
  if (end - start == layout.stripeBytes()) {
    changes.push_back(
        {.stripe = stripe, .units = std::vector<Sparse>(layout.dataUnits), .keepBelow = 0});
  } else {
    distribute(layout, {start, Chain::zeros(end - start)}, changes);
  }
}

bool mayHoldData(const store::ListedStripe& stripe) { return stripe.doubtful || !stripe.vacant; }

Engine::Listing mergeListings(const std::vector<std::vector<store::ListedStripe>>& pages) {
  Engine::Listing listing;
  std::map<uint64_t, store::ListedStripe> merged;
  for (const auto& page : pages) {
    for (const store::ListedStripe& stripe : page) {
      store::ListedStripe& all = merged.try_emplace(stripe.number, stripe).first->second;
      all = {stripe.number, std::max(all.version, stripe.version), all.vacant && stripe.vacant,
             all.doubtful || stripe.doubtful};
    }
    if (page.size() < kListingPage) continue;
    listing.next = std::min(listing.next.value_or(UINT64_MAX), page.back().number + 1);
  }
  for (const auto& [number, stripe] : merged) {
    if (number < listing.next.value_or(UINT64_MAX)) listing.stripes.push_back(stripe);
  }
  return listing;
}

class RaidObject final : public MobileObject {
 public:
  explicit RaidObject(Engine& engine) : engine_(engine) {}

  template <typename Request>
  Answer<Request> handle(Request request) {
    return engine_.handle(std::move(request));
  }
  std::string checkpoint() const override { return {}; }
  uint64_t memoryBytes() const override { return sizeof *this; }

 private:
  Engine& engine_;
};

}  // namespace

Answer<content::Read> Engine::handle(content::Read request) {
  CO_TRY(validate(request.layout));
  CO_TRY(store::validate({request.range}, kMostOffset));
  if (request.range.length > kMaxContentBytes) co_return Error{EINVAL, "a read is too long"};
  const uint64_t stripeBytes = request.layout.stripeBytes();
  std::vector<Task<Result<Chain>>> reads;
  for (uint64_t at = request.range.offset; at < request.range.end();) {
    const uint64_t end = std::min(request.range.end(), (at / stripeBytes + 1) * stripeBytes);
    reads.push_back(readWithin(request.layout, {at, end - at}));
    at = end;
  }
  if (reads.size() == 1) co_return co_await reads[0];
  const std::vector<Result<Chain>> parts = co_await all(std::move(reads));
  Chain whole;
  for (const Result<Chain>& part : parts) {
    if (!part) co_return part.error();
    whole.append(*part);
  }
  co_return std::move(whole);
}

Task<Result<Chain>> Engine::readWithin(const Layout& layout, Range range) {
  const uint64_t stripe = range.offset / layout.stripeBytes();
  StripeQuery query{stripe, std::vector<Ranges>(layout.dataUnits)};
  for (size_t unit = 0; unit < layout.dataUnits; ++unit) {
    const Range part = withinUnit(layout, stripe * layout.dataUnits + unit, range);
    if (part.length != 0) query.wanted[unit].push_back(part);
  }
  const StripeData data = CO_TRY(co_await readStripe(peers_, layout, query));
  Chain whole;
  for (size_t unit = 0; unit < layout.dataUnits; ++unit) {
    for (const Range& part : query.wanted[unit]) whole.append(store::fill(data.units[unit], part));
  }
  co_return std::move(whole);
}

Answer<content::Write> Engine::handle(content::Write request) {
  CO_TRY(validate(request.layout));
  const Ranges ranges = store::rangesOf(request.extents);
  CO_TRY(store::validate(ranges, kMostOffset));
  if (store::bytesIn(ranges) > kMaxContentBytes) co_return Error{EINVAL, "a write is too long"};
  std::vector<StripeChange> changes;
  for (const Extent& extent : request.extents) distribute(request.layout, extent, changes);
  for (StripeChange& change : changes) {
    const uint64_t start = change.stripe * request.layout.stripeBytes();
    change.holder = request.holder;
    change.keepBelow = request.keepBelow - std::min(request.keepBelow, start);
  }
  co_return co_await writeAll(request.layout, std::move(changes));
}

Task<Status> Engine::writeAll(const Layout& layout, std::vector<StripeChange> changes) {
  if (changes.size() == 1) co_return co_await writer_.write(layout, std::move(changes[0]));
  std::vector<Task<Status>> writes;
  writes.reserve(changes.size());
  for (StripeChange& change : changes) writes.push_back(writer_.write(layout, std::move(change)));
  const std::vector<Status> outcomes = co_await all(std::move(writes));
  for (const Status& outcome : outcomes) {
    if (!outcome) co_return outcome;
  }
  co_return Done{};
}

Answer<content::Zero> Engine::handle(content::Zero request) {
  const Layout& layout = request.layout;
  CO_TRY(validate(layout));
  if (request.range.offset >= kMostOffset) co_return Done{};
  const Range range{request.range.offset,
                    std::min(request.range.length, kMostOffset - request.range.offset)};
  for (std::optional<uint64_t> from = range.offset / layout.stripeBytes();
       from && *from * layout.stripeBytes() < range.end();) {
    const Listing listing = CO_TRY(co_await list(layout, *from));
    std::vector<StripeChange> changes;
    for (const store::ListedStripe& stripe : listing.stripes) {
      if (mayHoldData(stripe)) addZeroing(layout, stripe.number, range, changes);
    }
    for (StripeChange& change : changes) {
      change.purpose = store::Purpose::kZero;
      change.holder = request.holder;
    }
    CO_TRY(co_await writeAll(layout, std::move(changes)));
    from = listing.next;
  }
  co_return Done{};
}

Answer<content::FindData> Engine::handle(content::FindData request) {
  CO_TRY(validate(request.layout));
  const uint64_t stripeBytes = request.layout.stripeBytes();
  for (std::optional<uint64_t> from = request.from / stripeBytes; from;) {
    const Listing listing = CO_TRY(co_await list(request.layout, *from));
    auto stripe = std::find_if(listing.stripes.begin(), listing.stripes.end(), mayHoldData);
    from = listing.next;
    if (stripe == listing.stripes.end()) continue;
    const uint64_t start = std::max(request.from, stripe->number * stripeBytes);
    uint64_t end = stripe->number;
    for (; stripe != listing.stripes.end() && stripe->number == end && mayHoldData(*stripe);
         ++stripe) {
      ++end;
    }
    co_return Range{start, end * stripeBytes - start};
  }
  co_return Range{};
}

// Every store has a record of every committed write, if only that it missed it. So one answer is
// enough, and the others add the writes that are in doubt.
Task<Result<Engine::Listing>> Engine::list(const Layout& layout, uint64_t from) {
  for (unsigned attempt = 1;; ++attempt) {
    std::vector<Answer<store::List>> calls;
    size_t hopeless = 0;
    for (const ServerId server : layout.servers) {
      hopeless += peers_.lost(server) ? 1 : 0;
      const store::List request{server, layout.content, from, kListingPage};
      if (peers_.reachable(server)) calls.push_back(peers_.call(request));
    }
    auto replies = co_await all(std::move(calls));
    std::vector<std::vector<store::ListedStripe>> pages;
    for (auto& reply : replies) {
      hopeless += reply || isAbsence(reply.code()) ? 0 : 1;
      if (reply) pages.push_back(reply.take());
    }
    if (!pages.empty()) co_return mergeListings(pages);
    if (hopeless == layout.servers.size()) co_return beyondRepair(layout, from);
    co_await peers_.pause(attempt);
  }
}

Task<Status> Engine::repair(const Layout& layout, uint64_t stripe, UnitSet units) {
  return writer_.write(layout, {.stripe = stripe,
                                .purpose = store::Purpose::kRepair,
                                .holder = peers_.link().session(),
                                .units = std::vector<Sparse>(layout.dataUnits),
                                .heal = units});
}

ObjectType objectType(Engine& engine) {
  const auto restore = [&engine](const std::string& /*state*/, Handle& /*below*/) {
    return Result<std::unique_ptr<MobileObject>>(std::make_unique<RaidObject>(engine));
  };
  return {"raid", restore,
          methodsOf<RaidObject, content::Read, content::Write, content::Zero, content::FindData>()};
}

}  // namespace abacus::raid
