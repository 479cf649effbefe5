#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "runtime/handle.h"
#include "runtime/protocol.h"

namespace abacus {

class Runtime;

struct HostAddress {
  std::string address;
  SessionId session{};

  bool operator==(const HostAddress&) const = default;
};

// A chain of objects, each calling the next. Those above the cut run on this node, and those from
// the cut down run together on one host. A cut equal to the size means that all are here.
//
// Whoever calls into a stack keeps it alive until the call ends.
class Stack {
 public:
  // Every object starts here. Fails if a kind is unknown or refuses its state.
  static Result<std::shared_ptr<Stack>> restore(Runtime& runtime,
                                                const std::vector<ObjectImage>& images,
                                                bool guest = false,
                                                std::unique_ptr<Owner> owner = nullptr);
  explicit Stack(Runtime& runtime) : runtime_(runtime) {}
  ~Stack();

  // A call to the top object, from a caller who is blocked until it ends.
  template <typename Request>
  Answer<Request> call(Request request) {
    ++*blockedCallers_;
    const Finally unblock([this] { --*blockedCallers_; });
    co_return co_await levels_.front()->call(std::move(request));
  }
  // The same for a host, whose guests are always wholly local.
  Task<Result<hosting::Outcome>> invoke(hosting::Invoke call);

  // Meters a wait for the stack's earlier changes to be durable. That is never a call to a host,
  // whose answers are durable already.
  Task<Status> meterSync(Task<Status> wait);
  // Meters a call that its caller answered from what this node has, and on a host could not have.
  void meterShortcut(uint64_t bytes);

  size_t size() const { return levels_.size() - 1; }
  size_t cut() const { return cut_; }
  // Meaningful only while something is below the cut.
  const HostAddress& host() const { return stay_.host; }
  const std::string& kind(size_t level) const { return levels_[level]->type_->kind; }
  std::vector<std::string> kinds() const;
  std::vector<Usage> usage() const;
  // Whether any call is running in it.
  bool busy() const;
  // Whether a call to the top object has gone to a host, so that cancelling it would not undo it.
  bool topCallAway() const { return topCallsAway_ > 0; }
  // Whether its host last said that another client is changing the same thing there.
  bool hasRivals() const { return stay_.rivals; }

  // Holds new calls, lets running ones end, checkpoints the objects that change places and restores
  // them on the other side. If the calls do not end in time nothing moves, and if the host refuses
  // every object ends up here.
  Task<Status> move(size_t cut, HostAddress host);
  // The same for a stack that has never been called, at no round trip. If the host refuses, the
  // first call finds out and brings the objects back.
  void startOn(size_t cut, HostAddress host, Caller connection);
  // Waits for all work to end and returns the local objects' checkpoints. No call may follow.
  Task<std::vector<ObjectImage>> close();
  // No call will follow, so its host may let go of the objects. Their figures stay.
  void retire();
  bool retired() const { return retired_; }

  // Called when a call begins after a call to rearm(), and when a lost host's objects are rebuilt.
  std::function<void()> onActivity;
  std::function<void(size_t oldCut)> onHostLost;
  void rearm() { activityNoted_ = false; }

  // What hosts are told. The stack keeps the memory figure itself.
  hosting::Bid bid;

 private:
  friend class Handle;

  struct Stay {
    HostAddress host;
    GuestId guest;
    Caller connection;
    bool rivals = false;
  };

  void noteActivity() {
    if (!std::exchange(activityNoted_, true) && onActivity) onActivity();
  }
  Task<std::optional<Result<Bytes>>> forward(MethodId method, const Shape& shape,
                                             const void* request, RequestId* id);
  void absorb(const hosting::Outcome& outcome);
  Task<bool> stopLevels(size_t first, Instant deadline);
  Task<> recall();
  hosting::Adopt depart(size_t cut, HostAddress host, Caller connection);
  void comeHome();
  void loseHost();

  Runtime& runtime_;
  std::unique_ptr<Owner> owner_;
  // One more than there are objects: the last leads nowhere, and is the bottom object's `below`.
  std::vector<std::unique_ptr<Handle>> levels_;
  std::shared_ptr<uint32_t> blockedCallers_ = std::make_shared<uint32_t>(0);
  size_t cut_ = 0;
  uint32_t topCallsAway_ = 0;
  uint64_t syncs_ = 0;
  Stay stay_;
  Semaphore moving_;
  bool activityNoted_ = false;
  bool retired_ = false;
  bool ownerTaken_ = false;
};

}  // namespace abacus
