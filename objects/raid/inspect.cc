#include "objects/raid/inspect.h"

#include <algorithm>

#include "volume/spans.h"

namespace abacus::raid {
namespace {

constexpr unsigned kMostInspections = 12;

bool sameBytes(const Sparse& one, const Sparse& other) {
  Ranges ranges = store::rangesOf(one);
  for (const Range& range : store::rangesOf(other)) ranges.push_back(range);
  ranges = store::unite(std::move(ranges));
  return std::all_of(ranges.begin(), ranges.end(), [&](const Range& range) {
    return store::fill(one, range).flatten().view() == store::fill(other, range).flatten().view();
  });
}

// Nothing if the units are of different versions.
std::optional<StripeCondition> conditionOf(const Layout& layout,
                                           const std::vector<Result<store::UnitData>>& units,
                                           store::Timestamp newest) {
  StripeCondition condition;
  std::vector<Sparse> data;
  for (size_t unit = 0; unit < units.size(); ++unit) {
    const int code = units[unit].code();
    if (code == 0 && units[unit]->version != newest) return std::nullopt;
    if (code == 0 && unit < layout.dataUnits) data.push_back(units[unit]->extents);
    condition.stale[unit] = code == ESTALE;
    condition.damaged[unit] = code == EIO;
    condition.absent[unit] = code != 0 && code != ESTALE && code != EIO;
  }
  if (data.size() < layout.dataUnits) return condition;
  const std::vector<Sparse> parity = parityOf(data, layout.parityUnits);
  for (size_t unit = layout.dataUnits; unit < units.size(); ++unit) {
    if (units[unit] && !sameBytes(units[unit]->extents, parity[unit - layout.dataUnits])) {
      condition.damaged.set(unit);
    }
  }
  return condition;
}

}  // namespace

Task<Result<StripeCondition>> inspectStripe(Peers& peers, const Layout& file, uint64_t stripe) {
  store::Read request{
      {}, store::stripeOf(contentOf(file, stripe), stripe), {{0, file.unitBytes}}, {}, true};
  for (unsigned attempt = 0; attempt < kMostInspections; ++attempt) {
    const Layout layout = CO_TRY(co_await peers.locate(file, stripe));
    request.group = layout.stamp();
    std::vector<Answer<store::Read>> reads;
    for (size_t unit = 0; unit < layout.servers.size(); ++unit) {
      request.server = layout.serverOf(stripe, unit);
      reads.push_back(peers.reachable(request.server)
                          ? peers.call(request)
                          : finished<Result<store::UnitData>>(Error{EHOSTDOWN}));
    }
    const std::vector<Result<store::UnitData>> units = co_await all(std::move(reads));
    for (const Result<store::UnitData>& unit : units) {
      if (unit) request.known = std::max(request.known, unit->version);
      if (unit && unit->busy) peers.noteBusyStore();
    }
    // A member says EAGAIN while its group changes, which takes a moment.
    const bool changing = attempt + 1 < kMostInspections &&
                          std::any_of(units.begin(), units.end(), [&](const auto& unit) {
                            return layout.grouped() && unit.code() == EAGAIN;
                          });
    const auto condition = conditionOf(layout, units, request.known);
    if (condition && !changing) co_return *condition;
    co_await peers.pause(attempt);
  }
  co_return Error{EAGAIN, "the stripe is being written without pause"};
}

}  // namespace abacus::raid
