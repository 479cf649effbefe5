#include "objects/raid/inspector.h"

namespace abacus::raid {

Inspector::Inspector(Peers& peers) : peers_(peers) {
  peers.session().endpoint().serveByDisk<Inspect>(Role::kServer, *this);
}

Answer<Inspect> Inspector::handle(Caller /*caller*/, Inspect request) {
  CO_TRY(validate(request.layout));
  const auto slot = co_await slots_.acquire();
  if (!peers_.session().valid()) co_return Error{EHOSTDOWN};
  const StripeCondition found =
      CO_TRY(co_await inspectStripe(peers_, request.layout, request.stripe));
  const auto bitsOf = [](UnitSet units) { return static_cast<uint32_t>(units.to_ulong()); };
  co_return Inspection{bitsOf(found.absent), bitsOf(found.stale), bitsOf(found.damaged),
                       peers_.anyStoreBusy()};
}

Task<Result<StripeCondition>> InspectionDealer::inspect(const Layout& layout, uint64_t stripe) {
  std::optional<ServerId> chosen;
  for (size_t unit = 0; unit < layout.width(); ++unit) {
    const ServerId disk = layout.serverOf(stripe, unit);
    if (!peers_.reachable(disk) || peers_.session().map().find(disk)->newestFormat < kGroupsFormat)
      continue;
    if (!chosen || underWay_[disk] < underWay_[*chosen]) chosen = disk;
  }
  if (chosen) {
    ++underWay_[*chosen];
    const Finally ended([&] { --underWay_[*chosen]; });
    const Inspect request{*chosen, layout, stripe};
    const Result<Inspection> found = co_await peers_.callAsItIs(request);
    if (found && found->busy) peers_.noteBusyStore();
    if (found) co_return StripeCondition{found->absent, found->stale, found->damaged};
    if (found.code() == EAGAIN) co_return found.error();
  }
  co_return co_await inspectStripe(peers_, layout, stripe);
}

}  // namespace abacus::raid
