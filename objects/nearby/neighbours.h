#pragma once

#include <map>
#include <memory>

#include "objects/nearby/pace.h"
#include "objects/nearby/protocol.h"
#include "volume/node/manager_session.h"

namespace abacus::nearby {

// Another client that shares its caches, and what has been measured of it.
struct Neighbour {
  // How long a piece would take from it: one round trip to ask, and one to get it.
  double costSeconds() const { return 2 * seconds(roundTrip) + pace.estimate(); }

  std::string address;
  // Null until it has answered.
  Caller connection;
  Duration roundTrip{};
  Pace pace;
  // It is not asked before then.
  Instant shunnedUntil;
  // It is shunned for having sent wrong bytes.
  bool wrong = false;
  bool greeting = false;
};
using NeighbourRef = std::shared_ptr<Neighbour>;

// Keeps in touch with the clients that the manager introduces, and with those that say hello.
class Neighbours {
 public:
  // `endpoint` listens at `address`, and is apart from the node's own, so that calls to neighbours
  // do not pass for a fast link to the servers.
  Neighbours(ManagerSession& session, Endpoint& endpoint, std::string address);

  const std::string& address() const { return address_; }
  // Waits a moment at most, until those that were there when this client came have been greeted.
  Task<> untilMet();
  // Those that would deliver a piece in less than that time, nearest first.
  std::vector<NeighbourRef> nearerThan(double costSeconds) const;

  void noteSilent(Neighbour& neighbour);
  void noteWrong(Neighbour& neighbour);
  std::vector<Problem> problems() const;

  Status handle(const Caller& caller, const Hello& request);

 private:
  Task<> keepMeeting();
  Task<> followRevocations();
  NeighbourRef add(const std::string& address);
  Task<> greet(NeighbourRef neighbour);

  ManagerSession& session_;
  Endpoint& endpoint_;
  const std::string address_;
  std::map<std::string, NeighbourRef> known_;
  std::optional<Error> refusal_;
  bool met_ = false;
  WaitList metAll_;
  TaskGroup greetings_;
  TaskGroup tasks_;
};

}  // namespace abacus::nearby
