#pragma once

#include <memory>
#include <optional>
#include <string>

#include "runtime/object.h"
#include "runtime/usage.h"

namespace abacus {

class Stack;

// The way to one object of a stack, wherever it runs. A call to a local object is a plain call that
// copies no data. Every call is metered, and waits while the object moves.
class Handle {
 public:
  // With no account it meters nothing.
  Handle(Stack& stack, std::shared_ptr<Account> account);

  // For an object that is being restored above this one.
  template <typename Request>
  bool answers() const {
    return type_ != nullptr && type_->find(kMethodOf<Request>) != nullptr;
  }
  // Null unless the stack is a restricted client's guest. Every object that reaches files or
  // inodes by itself must take the owner and hold its calls to those rights. The objects below it
  // then get none.
  const Owner* takeOwner();

  template <typename Request>
  Answer<Request> call(Request request) {
    using Reply = typename Request::Reply;
    const ObjectType::Method* method = type_ != nullptr ? type_->find(kMethodOf<Request>) : nullptr;
    if (method == nullptr) co_return Error{EPROTO, "the stack has no object for this call"};
    while (held_) co_await changed_.wait();
    constexpr bool kChanges = requires { request.id = RequestId{}; };
    Visit visit(*this, account_ ? weigh(request) : 0, kChanges);

    if (!object_) {
      RequestId* id = nullptr;
      if constexpr (kChanges) id = &request.id;
      const auto reply = co_await forward(method->id, shapeOf<Request>(), &request, id);
      if (reply && !reply->ok()) co_return reply->error();
      if (reply) {
        visit.replyBytes = (*reply)->size();
        co_return decode<Reply>(**reply);
      }
    }
    const auto direct =
        reinterpret_cast<Answer<Request> (*)(MobileObject&, Request)>(method->direct);
    auto outer = switchAccount(account_);
    Result<Reply> result = co_await direct(*object_, std::move(request));
    switchAccount(std::move(outer));
    if (result && account_) visit.replyBytes = weigh(*result);
    co_return result;
  }

 private:
  friend class Stack;

  // Meters one call, and counts it as running.
  class Visit {
   public:
    Visit(Handle& handle, uint64_t requestBytes, bool changes);
    Visit(const Visit&) = delete;
    ~Visit();

    uint64_t replyBytes = 0;

   private:
    Handle& handle_;
    uint64_t ticket_ = 0;
    uint64_t done_;
    uint64_t uncounted_ = 0;
  };

  // Nothing if the host was lost and the call must be made again, on the object now at home.
  Task<std::optional<Result<Bytes>>> forward(MethodId method, const Shape& shape,
                                             const void* request, RequestId* id);
  Usage usage(Instant now) const;
  // The time counts as stalled from the first of these calls to the last that matches it.
  void beginStall();
  void endStall();

  Stack& stack_;
  const ObjectType* type_ = nullptr;
  // Null while the object is on a host. `state_` is then its last known checkpoint.
  std::unique_ptr<MobileObject> object_;
  std::string state_;

  bool held_ = false;
  uint32_t running_ = 0;
  WaitList changed_;

  std::shared_ptr<Account> account_;
  TrafficMeter served_;
  uint64_t changes_ = 0;
  uint64_t ended_ = 0;
  uint64_t done_ = 0;
  uint32_t stalling_ = 0;
  Instant stalledSince_;
  Duration stalled_{};

  // What hosts have reported, once the object has been on one.
  struct Stays {
    Usage past;
    Usage current;
  };
  std::unique_ptr<Stays> stays_;
};

}  // namespace abacus
