#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "runtime/host_watch.h"
#include "runtime/object.h"
#include "runtime/protocol.h"

namespace abacus {

// What the runtime needs from the volume that it runs in.
class Cluster {
 public:
  virtual ~Cluster() = default;

  // This node's current session.
  virtual SessionId sessionId() const = 0;
  // Makes sure that the host will never again act for the guest. Then gives the encoded reply to
  // the request, if it took effect and left a receipt.
  virtual Task<Result<std::optional<std::string>>> recoverReply(SessionId host, GuestId guest,
                                                                RequestId request) = 0;
  // Tells the volume that a call is waiting for the host. False if the host's session has ended.
  virtual bool noteAwaited(SessionId host) = 0;
  // Fails unless the session is one of that credential's.
  virtual Task<Status> vouch(SessionId session, CredentialId credential) = 0;
};

// What the stacks of one node share.
class Runtime {
 public:
  // The right to have one change in flight to a host.
  class Slot {
   public:
    Slot(Runtime& runtime, Semaphore::Permit permit);
    Slot(Slot&& other) noexcept
        : runtime_(std::exchange(other.runtime_, nullptr)),
          permit_(std::move(other.permit_)),
          id_(other.id_) {}
    ~Slot();

    const RequestId& id() const { return id_; }

   private:
    Runtime* runtime_;
    Semaphore::Permit permit_;
    RequestId id_;
  };

  static constexpr uint32_t kSlots = 1024;

  Runtime(Endpoint& endpoint, Cluster& cluster)
      : endpoint_(endpoint),
        cluster_(cluster),
        hostWatch_(clock(), [this](SessionId host) { return cluster_.noteAwaited(host); }) {}

  void define(ObjectType type);
  Result<const ObjectType*> type(const std::string& kind);
  // Asked for a kind that has not been defined. What it gives is defined from then on.
  std::function<Result<ObjectType>(const std::string& kind)> findOtherType;
  std::vector<std::string> kinds() const;

  Endpoint& endpoint() const { return endpoint_; }
  Clock& clock() const { return endpoint_.environment().clock; }
  Cluster& cluster() const { return cluster_; }
  HostWatch& hostWatch() { return hostWatch_; }

  GuestId newGuestId() { return {cluster_.sessionId(), Epoch{++lastEpoch_}}; }
  Task<Slot> takeSlot();

  Task<Result<Caller>> connect(std::string address);
  // The connection that connect() last gave, if it is still open.
  Caller connected(const std::string& address) const;

  // What a host last said of itself, and when. Until then it counts as an idle twin of this node.
  struct KnownHost {
    hosting::HostState state;
    Instant heardAt;
  };
  KnownHost knownHost(const std::string& address) const;
  void noteHost(const std::string& address, const hosting::HostState& state);

  // Without metering, stacks run where they are pinned or else at home, and status shows no
  // figures.
  bool metering = true;

 private:
  Endpoint& endpoint_;
  Cluster& cluster_;
  HostWatch hostWatch_;
  std::map<std::string, ObjectType> types_;
  std::map<std::string, Caller> hosts_;
  std::map<std::string, KnownHost> knownHosts_;

  uint64_t lastEpoch_ = 0;
  uint64_t lastSequence_ = 0;
  uint32_t slotsEverUsed_ = 0;
  std::vector<uint32_t> freeSlots_;
  Semaphore slots_{kSlots};
};

}  // namespace abacus
