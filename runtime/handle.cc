#include "runtime/handle.h"

#include "runtime/stack.h"

namespace abacus {

Handle::Handle(Stack& stack, const Clock& clock)
    : stack_(stack), account_(std::make_shared<Account>(clock)) {}

Handle::Visit::Visit(Handle& handle, uint64_t requestBytes)
    : handle_(handle), ticket_(handle.served_.begin(requestBytes)) {
  if (handle_.running_++ == 0) handle_.busySince_ = handle_.account_->clock.now();
  handle_.stack_.noteActivity();
}

Handle::Visit::~Visit() {
  handle_.served_.end(ticket_, replyBytes, handle_.account_->waitedFor());
  if (--handle_.running_ != 0) return;
  handle_.stalled_ += handle_.account_->clock.now() - handle_.busySince_;
  if (handle_.held_) handle_.changed_.wakeAll();
}

Task<std::optional<Result<Bytes>>> Handle::forward(MethodId method, const Shape& shape,
                                                   const void* request, RequestId* id) {
  return stack_.forward(method, shape, request, id);
}

Usage Handle::usage() const {
  const Usage here{served_.total, account_->network.total,
                   static_cast<uint64_t>(account_->cpu.count()),
                   static_cast<uint64_t>(stalled_.count())};
  Usage total = here + pastStays_ + thisStay_;
  if (object_) total.memoryBytes = object_->memoryBytes();
  return total;
}

}  // namespace abacus
