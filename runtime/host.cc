#include "runtime/host.h"

#include <cmath>
#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr size_t kMostEvictedHomes = 65536;
// What a restricted client's call is taken to need for its reply, which lets 64 run at once.
constexpr uint64_t kRestrictedReplyBytes = kMiB;

double plausibleGain(double claimed) {
  return std::isnan(claimed) ? 0 : std::clamp(claimed, 0.0, hosting::kPinnedGain);
}

}  // namespace

Host::Host(Runtime& runtime, Admission::Limits limits)
    : runtime_(runtime),
      admission_(runtime.clock(), runtime.endpoint().environment().processor, limits) {
  runtime_.endpoint().serve<hosting::Probe, hosting::Adopt, hosting::Invoke, hosting::Release>(
      Role::kRestricted, *this);
}

hosting::HostState Host::state() {
  const Endpoint& endpoint = runtime_.endpoint();
  return {endpoint.link(), endpoint.environment().processor.load(), admission_.price()};
}

hosting::Probed Host::handle(const Caller& /*caller*/, hosting::Probe request) {
  return {state(), Chain::zeros(request.padded ? LinkGauge::kLeastMovedBytes : 0)};
}

void Host::sendHome(const std::vector<GuestId>& guests) {
  for (const GuestId id : guests) tasks_.spawnUncharged(drop(id));
}

std::shared_ptr<Host::Home> Host::homeOf(const Caller& caller) {
  const auto [found, added] = homes_.try_emplace(caller.get(), nullptr);
  if (!added) return found->second;
  std::shared_ptr<Home> home = found->second = std::make_shared<Home>();
  tasks_.spawnUncharged(watch(caller));
  return home;
}

// Has the manager confirm that the session is the caller's. Otherwise a restricted client could
// take the place of another client's guests, and of their receipts.
Task<Status> Host::vouch(Caller caller, SessionId session) {
  const std::shared_ptr<Home> home = homeOf(caller);
  const auto turn = co_await home->vouching.acquire();
  if (session != SessionId{} && home->vouched == session) co_return Done{};
  const Status vouched = co_await runtime_.cluster().vouch(session, caller->peer().id);
  if (!vouched) co_return Error{hosting::kNotHosted, vouched.error().describe()};
  home->vouched = session;
  co_return Done{};
}

Answer<hosting::Adopt> Host::handle(Caller caller, hosting::Adopt request) {
  if (weigh(request.objects) > kMostCheckpointBytes) {
    co_return Error{E2BIG, concat("checkpoints may take ", kMostCheckpointBytes, " bytes at most")};
  }
  const Identity& peer = caller->peer();
  std::unique_ptr<Owner> owner;
  if (peer.restricted()) {
    CO_TRY(co_await vouch(caller, request.guest.home));
    if (restrictedStacks_[peer.id] >= kMostRestrictedStacks) {
      co_return Error{hosting::kNoRoom, concat("a server hosts ", kMostRestrictedStacks,
                                               " stacks for a restricted credential")};
    }
    owner = std::make_unique<Owner>(Owner{request.guest.home, peer.rights});
    // A restricted client could have others sent home by claiming to need memory, so only what its
    // objects really use counts.
    request.bid.memoryBytes = 0;
  }
  const auto evicted = evicted_.find(request.guest.home);
  if (refusing_ || !caller->open() || request.host != runtime_.cluster().sessionId() ||
      guests_.contains(request.guest) ||
      (evicted != evicted_.end() && request.guest.epoch <= evicted->second)) {
    co_return Error{hosting::kNotHosted, "the server has restarted or has evicted this stack"};
  }
  auto stack = CO_TRY(Stack::restore(runtime_, request.objects, true, std::move(owner)));
  request.bid.gain = plausibleGain(request.bid.gain);
  const std::vector<GuestId> outbid = CO_TRY(admission_.admit(request.guest, request.bid));
  sendHome(outbid);
  guests_[request.guest] = {std::move(stack), caller};
  if (peer.restricted()) ++restrictedStacks_[peer.id];
  homeOf(caller);
  co_return Done{};
}

Host::Guest* Host::find(const Caller& caller, GuestId id) {
  const auto found = guests_.find(id);
  if (found == guests_.end() || found->second.home != caller || found->second.leaving) {
    return nullptr;
  }
  return &found->second;
}

Answer<hosting::Invoke> Host::handle(Caller caller, hosting::Invoke request) {
  std::optional<Semaphore::Permit> room;
  if (caller->peer().restricted()) {
    CO_TRY(co_await vouch(caller, request.guest.home));
    room.emplace(co_await caller->reserveReply(kRestrictedReplyBytes));
  }
  const Guest* guest = find(caller, request.guest);
  if (guest == nullptr) co_return Error{hosting::kNotHosted};
  const std::shared_ptr<Stack> stack = guest->stack;
  const SessionId began = runtime_.cluster().sessionId();
  std::optional<Result<hosting::Outcome>> outcome;
  Running running;
  running_.append(running);
  const GuestId id = request.guest;
  const bool rivals = admission_.noteCall(id, plausibleGain(request.gain), request.changes);
  running.call.spawn(detail::storeResult(stack->invoke(std::move(request)), outcome));
  co_await running.call.join();
  // A failure that came of this node's trouble must not reach the caller as the object's answer.
  if (!outcome || (!*outcome && runtime_.cluster().sessionId() != began)) {
    co_return Error{hosting::kNotHosted};
  }
  if (outcome->ok()) {
    sendHome(admission_.review(id, ownBytes((*outcome)->usage)));
    (*outcome)->host = state();
    (*outcome)->rivals = rivals;
  }
  co_return std::move(*outcome);
}

Answer<hosting::Release> Host::handle(Caller caller, hosting::Release request) {
  if (caller->peer().restricted()) CO_TRY(co_await vouch(caller, request.guest.home));
  if (find(caller, request.guest) == nullptr) co_return Error{hosting::kNotHosted};
  co_return co_await dismiss(request.guest);
}

Task<std::vector<ObjectImage>> Host::dismiss(GuestId id) {
  Guest& guest = guests_.at(id);
  guest.leaving = true;
  admission_.remove(id);
  std::vector<ObjectImage> images = co_await guest.stack->close();
  if (guest.home->peer().restricted()) --restrictedStacks_[guest.home->peer().id];
  guests_.erase(id);
  guestLeft_.wakeAll();
  co_return images;
}

Task<> Host::drop(GuestId id) {
  if (guests_.contains(id) && !guests_.at(id).leaving) co_await dismiss(id);
  while (guests_.contains(id)) co_await guestLeft_.wait();
}

Task<> Host::evict(GuestId id) {
  if (evicted_.size() == kMostEvictedHomes) evicted_.erase(evicted_.begin());
  evicted_[id.home] = std::max(evicted_[id.home], id.epoch);
  return drop(id);
}

// The homes replay the calls that were running, so none may go on under the next session.
void Host::evictAll() {
  for (RingNode* each = &running_.next(); each != &running_; each = &each->next()) {
    static_cast<Running*>(each)->call.cancel();
  }
  dropAll(nullptr);
}

void Host::refuseGuests() {
  refusing_ = true;
  dropAll(nullptr);
}

Task<Done> Host::untilEmpty() {
  while (!guests_.empty()) co_await guestLeft_.wait();
  co_return Done{};
}

void Host::dropAll(const Caller& home) {
  std::vector<GuestId> ids;
  for (const auto& [id, guest] : guests_) {
    if (!home || guest.home == home) ids.push_back(id);
  }
  sendHome(ids);
}

Task<> Host::watch(Caller home) {
  co_await home->untilClosed();
  homes_.erase(home.get());
  dropAll(home);
}

}  // namespace abacus
