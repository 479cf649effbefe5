#pragma once

#include <functional>
#include <map>

#include "rpc/wire/endpoint.h"

namespace abacus {

// Finds which server is the manager. It asks every candidate at the same time, so that a silent one
// delays nothing.
class ManagerSearch {
 public:
  struct Found {
    std::string address;
    Caller connection;
  };

  // `onFailure` is told why there is no manager yet, each time that all have been asked.
  ManagerSearch(Endpoint& endpoint, std::vector<std::string> given,
                std::function<void(const Error&)> onFailure)
      : endpoint_(endpoint), given_(std::move(given)), onFailure_(std::move(onFailure)) {}

  // The addresses learned from maps and from other servers. They are asked as well as `given`.
  const std::vector<std::string>& candidates() const { return candidates_; }
  void setCandidates(std::vector<std::string> addresses) { candidates_ = std::move(addresses); }
  void addCandidate(const std::string& address);
  // Keeps asking until a server says that it is the manager. Only one call may run at a time.
  Task<Found> find();

 private:
  Task<> keepAsking(std::string address);
  Task<Status> ask(const std::string& address, Caller& connection);
  void reportFailure();

  Endpoint& endpoint_;
  const std::vector<std::string> given_;
  std::function<void(const Error&)> onFailure_;
  std::vector<std::string> candidates_;
  std::optional<Found> found_;
  // For each address that is being asked, why it is not the manager, once it has answered.
  std::map<std::string, std::optional<Error>> answers_;
  WaitList changed_;
};

}  // namespace abacus
