#include "runtime/host.h"

#include "rpc/text.h"

namespace abacus {
namespace {

constexpr size_t kMostEvictedHomes = 65536;

}  // namespace

Host::Host(Runtime& runtime, Arbiter::Limits limits)
    : runtime_(runtime),
      arbiter_(runtime.clock(), runtime.endpoint().environment().processor, limits) {
  runtime_.endpoint().serve<hosting::Probe, hosting::Adopt, hosting::Invoke, hosting::Release>(
      Role::kClient, *this);
}

hosting::HostState Host::state() {
  const Endpoint& endpoint = runtime_.endpoint();
  return {endpoint.link(), endpoint.environment().processor.load(), arbiter_.price()};
}

hosting::Probed Host::handle(const Caller& /*caller*/, hosting::Probe request) {
  return {state(), Chain::zeros(request.padded ? LinkGauge::kLeastMovedBytes : 0)};
}

void Host::sendHome(const std::vector<GuestId>& guests) {
  for (const GuestId id : guests) tasks_.spawnUncharged(drop(id));
}

Status Host::handle(const Caller& caller, const hosting::Adopt& request) {
  const auto evicted = evicted_.find(request.guest.home);
  if (refusing_ || request.host != runtime_.cluster().session() ||
      guests_.contains(request.guest) ||
      (evicted != evicted_.end() && request.guest.epoch <= evicted->second)) {
    return Error{hosting::kNotHosted, "the server has restarted or has evicted this stack"};
  }
  if (weigh(request.objects) > kMostCheckpointBytes) {
    return Error{E2BIG, concat("checkpoints may take ", kMostCheckpointBytes, " bytes at most")};
  }
  auto stack = TRY(Stack::restore(runtime_, request.objects, true));
  const std::vector<GuestId> outbid = TRY(arbiter_.admit(request.guest, request.bid));
  sendHome(outbid);
  guests_[request.guest] = {std::move(stack), caller};
  if (watched_.insert(caller.get()).second) tasks_.spawnUncharged(watch(caller));
  return Done{};
}

Host::Guest* Host::find(const Caller& caller, GuestId id) {
  const auto found = guests_.find(id);
  if (found == guests_.end() || found->second.home != caller || found->second.leaving) {
    return nullptr;
  }
  return &found->second;
}

Answer<hosting::Invoke> Host::handle(Caller caller, hosting::Invoke request) {
  const Guest* guest = find(caller, request.guest);
  if (guest == nullptr) co_return Error{hosting::kNotHosted};
  const std::shared_ptr<Stack> stack = guest->stack;
  const SessionId began = runtime_.cluster().session();
  std::optional<Result<hosting::Outcome>> outcome;
  Running running;
  running_.append(running);
  const GuestId id = request.guest;
  const bool rivals = arbiter_.noteCall(id, request.gain, request.changes);
  running.call.spawn(detail::storeResult(stack->invoke(std::move(request)), outcome));
  co_await running.call.join();
  // A failure that came of this node's trouble must not reach the caller as the object's answer.
  if (!outcome || (!*outcome && runtime_.cluster().session() != began)) {
    co_return Error{hosting::kNotHosted};
  }
  if (outcome->ok()) {
    sendHome(arbiter_.review(id, ownBytes((*outcome)->usage)));
    (*outcome)->host = state();
    (*outcome)->rivals = rivals;
  }
  co_return std::move(*outcome);
}

Answer<hosting::Release> Host::handle(Caller caller, hosting::Release request) {
  if (find(caller, request.guest) == nullptr) co_return Error{hosting::kNotHosted};
  co_return co_await dismiss(request.guest);
}

Task<std::vector<ObjectImage>> Host::dismiss(GuestId id) {
  Guest& guest = guests_.at(id);
  guest.leaving = true;
  arbiter_.remove(id);
  std::vector<ObjectImage> images = co_await guest.stack->close();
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
  for (Link* each = &running_.next(); each != &running_; each = &each->next()) {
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
  watched_.erase(home.get());
  dropAll(home);
}

}  // namespace abacus
