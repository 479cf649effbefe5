#include "runtime/handle.h"

#include "runtime/stack.h"

namespace abacus {

HostedCommit::HostedCommit() {
  if (!account_) return;
  began_ = account_->clock.now();
  unblocked_ = account_->waitedFor();
  if (unblocked_) --*account_->blockedCallers;
}

HostedCommit::~HostedCommit() {
  if (account_) account_->committing += account_->clock.now() - began_;
  if (unblocked_) ++*account_->blockedCallers;
}

Handle::Handle(Stack& stack, std::shared_ptr<Account> account)
    : stack_(stack), account_(std::move(account)) {}

const Owner* Handle::takeOwner() {
  if (!stack_.owner_ || std::exchange(stack_.ownerTaken_, true)) return nullptr;
  return stack_.owner_.get();
}

Handle::Visit::Visit(Handle& handle, uint64_t requestBytes, bool changes)
    : handle_(handle), done_(requestBytes + (changes ? kChangeBytes : 0)) {
  ++handle_.running_;
  handle_.stack_.noteActivity();
  if (!handle_.account_) return;
  // A hosted object's work is reported only with its reply. The request's bytes are counted then
  // too, so that the two stay in step.
  uncounted_ = handle_.object_ ? 0 : requestBytes;
  ticket_ = handle_.served_.begin(requestBytes - uncounted_);
  handle_.changes_ += changes ? 1 : 0;
  handle_.beginStall();
}

Handle::Visit::~Visit() {
  if (--handle_.running_ == 0 && handle_.held_) handle_.changed_.wakeAll();
  if (!handle_.account_) return;
  handle_.served_.end(ticket_, replyBytes, handle_.account_->waitedFor());
  handle_.served_.total.requestBytes += uncounted_;
  ++handle_.ended_;
  handle_.done_ += done_ + replyBytes;
  handle_.endStall();
}

void Handle::beginStall() {
  if (stalling_++ == 0) stalledSince_ = account_->clock.now();
}

void Handle::endStall() {
  if (--stalling_ == 0) stalled_ += account_->clock.now() - stalledSince_;
}

Task<std::optional<Result<Bytes>>> Handle::forward(MethodId method, const Shape& shape,
                                                   const void* request, RequestId* id) {
  return stack_.forward(method, shape, request, id);
}

Usage Handle::usage(Instant now) const {
  const auto nanoseconds = [](Duration time) { return static_cast<uint64_t>(time.count()); };
  Usage total;
  if (account_) {
    total = {.served = served_.total,
             .anchored = account_->network.total,
             .changes = changes_,
             .ended = ended_,
             .done = done_,
             .cpuNs = nanoseconds(account_->cpu),
             .stallNs = nanoseconds(stalled_ + (stalling_ > 0 ? now - stalledSince_ : 0s)),
             .contendedNs = nanoseconds(account_->contended),
             .commitNs = nanoseconds(account_->committing)};
  }
  if (stays_) total = total + stays_->past + stays_->current;
  if (object_) {
    total.memoryBytes = object_->memoryBytes();
    total.cachedBytes = object_->cachedBytes();
  }
  return total;
}

}  // namespace abacus
