#pragma once

#include <map>
#include <memory>
#include <set>
#include "runtime/admission.h"

#include "runtime/runtime.h"
#include "runtime/stack.h"

namespace abacus {

// Runs the lower parts of other nodes' stacks on a server.
class Host {
 public:
  static constexpr size_t kMostCheckpointBytes = kMiB;
  // The most stacks that one restricted credential may have here.
  static constexpr size_t kMostRestrictedStacks = 8192;

  Host(Runtime& runtime, Admission::Limits limits);

  const Admission& admission() const { return admission_; }

  // Returns when the guest's work has ended and none of it can start again.
  Task<> evict(GuestId id);
  // For when this node's session has ended: its guests' homes will rebuild them.
  void evictAll();
  // For a server that is stopping: evicts all, and takes no more.
  void refuseGuests();
  Task<Done> untilEmpty();
  void stop() { tasks_.cancel(); }

  hosting::Probed handle(const Caller& caller, hosting::Probe request);
  Answer<hosting::Adopt> handle(Caller caller, hosting::Adopt request);
  Answer<hosting::Invoke> handle(Caller caller, hosting::Invoke request);
  Answer<hosting::Release> handle(Caller caller, hosting::Release request);

 private:
  struct Guest {
    std::shared_ptr<Stack> stack;
    Caller home;
    bool leaving = false;
  };

  struct Running : RingNode {
    TaskGroup call;
  };

  // A connection that has brought guests.
  struct Home {
    // For a restricted client: the session that the manager has confirmed is its own. The client's
    // calls wait in turn while that is being asked.
    SessionId vouched{};
    Semaphore vouching;
  };

  std::shared_ptr<Home> homeOf(const Caller& caller);
  Task<Status> vouch(Caller caller, SessionId session);
  Guest* find(const Caller& caller, GuestId id);
  hosting::HostState state();
  void sendHome(const std::vector<GuestId>& guests);
  Task<std::vector<ObjectImage>> dismiss(GuestId id);
  Task<> drop(GuestId id);
  void dropAll(const Caller& home);
  Task<> watch(Caller home);

  Runtime& runtime_;
  Admission admission_;
  std::map<GuestId, Guest> guests_;
  RingNode running_;
  bool refusing_ = false;
  WaitList guestLeft_;
  std::map<const Connection*, std::shared_ptr<Home>> homes_;
  std::map<CredentialId, size_t> restrictedStacks_;
  // The latest epoch evicted for each home, since an Adopt may still be on its way.
  std::map<SessionId, Epoch> evicted_;
  TaskGroup tasks_;
};

}  // namespace abacus
