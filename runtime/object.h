#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "rpc/wire/endpoint.h"
#include "runtime/ids.h"

namespace abacus {

class Handle;

// The restricted client that a hosted stack works for.
struct Owner {
  SessionId session{};
  Rights rights;

  // A receipt goes under the owner's session, whichever one the request names.
  template <typename Request>
  void claim(Request& request) const {
    if constexpr (requires { request.id.session; }) request.id.session = session;
  }
};

// An object that the runtime may move. Besides these it has a `handle(Request)` for each request
// it answers, returning Answer<Request>.
//
// A call whose host is lost is made again on a copy rebuilt at home. For that to be safe, a request
// that changes anything must have a member `RequestId id`, and be durable when it is answered.
// The runtime then fences the lost host before replaying it, and does not replay it at all if the
// object left a receipt under that id.
class MobileObject {
 public:
  virtual ~MobileObject() = default;

  // Finishes background work. No call is running, and none starts unless the move is abandoned.
  virtual Task<> quiesce() { co_return; }
  // What ObjectType::restore needs to carry on elsewhere.
  virtual std::string checkpoint() const = 0;
  virtual uint64_t memoryBytes() const = 0;
  // The part of that which its node frees as need be, and which a move leaves behind.
  virtual uint64_t cachedBytes() const { return 0; }
};

// While one exists, a hosted object is making a change durable that at home it would have left
// for later. The meters then show what the same calls would have cost there.
class HostedCommit {
 public:
  HostedCommit();
  HostedCommit(const HostedCommit&) = delete;
  ~HostedCommit();

 private:
  std::shared_ptr<Account> account_ = currentAccount();
  Instant began_;
  bool unblocked_ = false;
};

// How one node makes and calls the objects of one kind.
struct ObjectType {
  struct Method {
    MethodId id;
    // Really Answer<Request> (*)(MobileObject&, Request).
    void (*direct)();
    Task<Result<Chain>> (*encoded)(MobileObject& object, const Bytes& request);
  };

  std::string kind;
  // Makes an object from a checkpoint, which may come from the network. `below` reaches the next
  // object in the stack and outlives this one.
  std::function<Result<std::unique_ptr<MobileObject>>(const std::string& state, Handle& below)>
      restore;
  std::vector<Method> methods;
  // For an object whose answers depend on earlier calls: its host sends a checkpoint with each
  // reply, so that home can always go on from the last one. Its calls must come one at a time.
  bool keepsPosition = false;

  const Method* find(MethodId id) const {
    for (const Method& method : methods) {
      if (method.id == id) return &method;
    }
    return nullptr;
  }
};

namespace detail {

template <typename Object, typename Request>
Answer<Request> callDirect(MobileObject& object, Request request) {
  return static_cast<Object&>(object).handle(std::move(request));
}

template <typename Object, typename Request>
Task<Result<Chain>> callEncoded(MobileObject& object, const Bytes& encoded) {
  Result<Request> request = decode<Request>(encoded);
  if (!request) return finished<Result<Chain>>(request.error());
  return encodeReply(callDirect<Object>(object, request.take()));
}

}  // namespace detail

// The whole of the forwarding code for an object: name the requests that it answers.
template <typename Object, typename... Requests>
std::vector<ObjectType::Method> methodsOf() {
  return {{kMethodOf<Requests>, reinterpret_cast<void (*)()>(&detail::callDirect<Object, Requests>),
           &detail::callEncoded<Object, Requests>}...};
}

}  // namespace abacus
