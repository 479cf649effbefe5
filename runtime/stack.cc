#include "runtime/stack.h"

#include <algorithm>

#include "rpc/task/log.h"
#include "runtime/runtime.h"

namespace abacus {
namespace {

constexpr size_t kMostObjects = 16;
// How long a move may hold calls while it waits for those already running.
constexpr Duration kDrainDeadline = 5s;

Task<bool> quiesced(MobileObject& object) {
  co_await object.quiesce();
  co_return true;
}

}  // namespace

Result<std::shared_ptr<Stack>> Stack::restore(Runtime& runtime,
                                              const std::vector<ObjectImage>& images, bool guest,
                                              std::unique_ptr<Owner> owner) {
  if (images.empty() || images.size() > kMostObjects) {
    return Error{EINVAL, concat("a stack has from 1 to ", kMostObjects, " objects")};
  }
  auto stack = std::make_shared<Stack>(runtime);
  for (size_t level = 0; level <= images.size(); ++level) {
    std::shared_ptr<Account> account;
    if (level < images.size() && runtime.metering) {
      account = std::make_shared<Account>(runtime.clock());
      account->blockedCallers = stack->blockedCallers_;
      account->guest = guest;
    }
    stack->levels_.push_back(std::make_unique<Handle>(*stack, std::move(account)));
  }
  stack->cut_ = images.size();
  stack->owner_ = std::move(owner);
  for (size_t level = 0; level < images.size(); ++level) {
    stack->levels_[level]->type_ = TRY(runtime.type(images[level].kind));
  }
  for (size_t level = 0; level < images.size(); ++level) {
    Handle& handle = *stack->levels_[level];
    handle.object_ = TRY(handle.type_->restore(images[level].state, *stack->levels_[level + 1]));
  }
  return stack;
}

Stack::~Stack() {
  // From the top, since an object's background work may be inside the one below.
  for (const auto& level : levels_) level->object_.reset();
  if (stay_.connection) stay_.connection->notify(hosting::Release{stay_.guest});
}

void Stack::retire() {
  retired_ = true;
  if (!stay_.connection) return;
  stay_.connection->notify(hosting::Release{stay_.guest});
  // The host may have quoted its price for displacing this very stack, which is now leaving.
  hosting::HostState state = runtime_.knownHost(stay_.host.address).state;
  if (state.price == 0 || state.price >= 1) return;
  state.price = 0;
  runtime_.noteHost(stay_.host.address, state);
}

std::vector<std::string> Stack::kinds() const {
  std::vector<std::string> all;
  all.reserve(size());
  for (size_t level = 0; level < size(); ++level) all.push_back(kind(level));
  return all;
}

std::vector<Usage> Stack::usage() const {
  std::vector<Usage> all;
  all.reserve(size());
  const Instant now = runtime_.clock().now();
  for (size_t level = 0; level < size(); ++level) all.push_back(levels_[level]->usage(now));
  all.front().syncs = syncs_;
  return all;
}

bool Stack::busy() const {
  return std::any_of(levels_.begin(), levels_.end(),
                     [](const auto& level) { return level->running_ + level->stalling_ > 0; });
}

Task<Result<hosting::Outcome>> Stack::invoke(hosting::Invoke call) {
  Handle& top = *levels_.front();
  const ObjectType::Method* found = top.type_->find(call.method);
  if (found == nullptr) co_return Error{EPROTO, "the hosted object does not offer this call"};
  hosting::Outcome outcome;
  {
    const Bytes request = std::exchange(call.request, {}).flatten();
    *blockedCallers_ += call.waitedFor ? 1 : 0;
    const Finally unblock([&] { *blockedCallers_ -= call.waitedFor ? 1 : 0; });
    const Handle::Visit visit(top, request.size(), call.changes);
    outcome.reply = CO_TRY(co_await chargedTo(top.account_, found->encoded(*top.object_, request)));
  }
  outcome.usage = usage();
  if (top.type_->keepsPosition) outcome.checkpoint = top.object_->checkpoint();
  co_return outcome;
}

Task<Status> Stack::meterSync(Task<Status> wait) {
  Handle& top = *levels_.front();
  if (!top.account_) co_return co_await wait;
  ++syncs_;
  ++*blockedCallers_;
  noteActivity();
  top.beginStall();
  const Finally unblock([&] {
    top.endStall();
    --*blockedCallers_;
  });
  co_return co_await chargedTo(top.account_, std::move(wait));
}

void Stack::meterShortcut(uint64_t bytes) {
  Handle& top = *levels_.front();
  if (top.object_) top.served_.end(top.served_.begin(0), bytes, true);
}

Task<std::optional<Result<Bytes>>> Stack::forward(MethodId method, const Shape& shape,
                                                  const void* request, RequestId* id) {
  // A guest from an earlier session of this node is dropped, because the manager could no longer
  // tell us what became of its calls.
  if (stay_.guest.home != runtime_.cluster().sessionId()) {
    loseHost();
    co_return std::nullopt;
  }
  const Stay stay = stay_;
  const uint32_t fromTop = cut_ == 0 ? 1 : 0;
  topCallsAway_ += fromTop;
  const Finally back([&] { topCallsAway_ -= fromTop; });
  std::optional<Runtime::Slot> slot;
  if (id != nullptr) {
    slot.emplace(co_await runtime_.takeSlot());
    *id = slot->id();
  }
  const hosting::Invoke invoke{stay.guest,    method,   *blockedCallers_ > 0,
                               id != nullptr, bid.gain, encodeShaped(shape, request)};
  HostWatch::Call watched(runtime_.hostWatch(), stay.host.session, stay.connection);
  // On no account: the handle has metered this call, and it is not to an anchored service.
  const Result<hosting::Outcome> outcome =
      co_await chargedTo(nullptr, stay.connection->call(invoke, kNoDeadline));
  watched.leaveRing();
  const bool current = stay_.guest == stay.guest;
  if (outcome && current) absorb(*outcome);
  if (outcome) co_return Result<Bytes>(outcome->reply.flatten());
  if (!isTransportFault(outcome.code()) && outcome.code() != hosting::kNotHosted) {
    co_return Result<Bytes>(outcome.error());
  }

  if (current) loseHost();
  if (id == nullptr) co_return std::nullopt;
  const auto receipt = co_await runtime_.cluster().recoverReply(stay.host.session, stay.guest,
                                                                std::exchange(*id, {}));
  if (!receipt) co_return Result<Bytes>(Error{EIO, receipt.error().describe()});
  if (!*receipt) co_return std::nullopt;
  co_return Result<Bytes>(Bytes::copyOf(**receipt));
}

void Stack::loseHost() {
  const size_t oldCut = cut_;
  stay_.connection->notify(hosting::Release{stay_.guest});
  comeHome();
  if (onHostLost) onHostLost(oldCut);
}

void Stack::absorb(const hosting::Outcome& outcome) {
  runtime_.noteHost(stay_.host.address, outcome.host);
  stay_.rivals = outcome.rivals;
  if (levels_[cut_]->type_->keepsPosition) levels_[cut_]->state_ = outcome.checkpoint;
  if (outcome.usage.size() != size() - cut_) return;
  bid.memoryBytes = std::max(bid.memoryBytes, ownBytes(outcome.usage));
  for (size_t level = cut_; level < size(); ++level) {
    std::unique_ptr<Handle::Stays>& stays = levels_[level]->stays_;
    if (!stays) stays = std::make_unique<Handle::Stays>();
    stays->current = outcome.usage[level - cut_];
  }
  // Calls across the cut are metered on this side.
  Usage& top = levels_[cut_]->stays_->current;
  top.served = {};
  top.changes = top.ended = top.done = top.stallNs = 0;
}

// From the top down, because an object may call the one below it in order to finish.
Task<bool> Stack::stopLevels(size_t first, Instant deadline) {
  Clock& clock = runtime_.clock();
  for (size_t level = first; level < size(); ++level) {
    Handle& handle = *levels_[level];
    handle.held_ = true;
    while (handle.running_ > 0) {
      if (!co_await handle.changed_.waitUntil(clock, deadline)) co_return false;
    }
    if (!handle.object_) continue;
    if (deadline == kNever) {
      co_await handle.object_->quiesce();
    } else if (!co_await within(clock, deadline - clock.now(), quiesced(*handle.object_))) {
      co_return false;
    }
  }
  co_return true;
}

Task<Status> Stack::move(size_t cut, HostAddress host) {
  const auto turn = co_await moving_.acquire();
  if (cut == cut_ && (cut == size() || host == stay_.host)) co_return Done{};
  Caller connection;
  if (cut < size()) connection = CO_TRY(co_await runtime_.connect(host.address));

  const Finally releaseCalls([this] {
    for (const auto& level : levels_) {
      level->held_ = false;
      level->changed_.wakeAll();
    }
  });
  if (!co_await stopLevels(std::min(cut, cut_), runtime_.clock().now() + kDrainDeadline)) {
    co_return Error{EBUSY, "its calls did not end in time"};
  }
  if (cut_ < size()) co_await recall();
  if (cut == size()) co_return Done{};

  const hosting::Adopt adopt = depart(cut, std::move(host), connection);
  const Status adopted = co_await connection->call(adopt, kDrainDeadline);
  if (!adopted) {
    connection->notify(hosting::Release{adopt.guest});
    comeHome();
  }
  co_return adopted;
}

// A host that does not answer costs nothing: no call is running there, and all it did is durable.
Task<> Stack::recall() {
  const hosting::Release release{stay_.guest};
  const auto images = co_await stay_.connection->call(release, kDrainDeadline);
  if (images && images->size() == size() - cut_) {
    for (size_t level = cut_; level < size(); ++level) {
      levels_[level]->state_ = (*images)[level - cut_].state;
    }
  }
  comeHome();
}

void Stack::startOn(size_t cut, HostAddress host, Caller connection) {
  const hosting::Adopt adopt = depart(cut, std::move(host), std::move(connection));
  stay_.connection->notify(adopt);
}

hosting::Adopt Stack::depart(size_t cut, HostAddress host, Caller connection) {
  stay_ = {std::move(host), runtime_.newGuestId(), std::move(connection)};
  const std::vector<Usage> used = usage();
  bid.memoryBytes = std::max(bid.memoryBytes, ownBytes(std::span(used).subspan(cut)));
  hosting::Adopt adopt{stay_.guest, stay_.host.session, {}, bid};
  for (size_t level = cut; level < size(); ++level) {
    Handle& handle = *levels_[level];
    handle.state_ = handle.object_->checkpoint();
    handle.object_.reset();
    adopt.objects.push_back({handle.type_->kind, handle.state_});
  }
  cut_ = cut;
  return adopt;
}

void Stack::comeHome() {
  for (size_t level = cut_; level < size(); ++level) {
    Handle& handle = *levels_[level];
    handle.object_ = handle.type_->restore(handle.state_, *levels_[level + 1]).take();
    handle.state_.clear();
    if (const auto& stays = handle.stays_) {
      stays->past = stays->past + std::exchange(stays->current, {});
    }
  }
  cut_ = size();
  stay_ = {};
}

Task<std::vector<ObjectImage>> Stack::close() {
  const auto turn = co_await moving_.acquire();
  co_await stopLevels(0, kNever);
  std::vector<ObjectImage> images;
  for (size_t level = 0; level < cut_; ++level) {
    images.push_back({kind(level), levels_[level]->object_->checkpoint()});
  }
  co_return images;
}

}  // namespace abacus
