#pragma once

#include "tests/sim/faults.h"
#include "tests/sim/tree_driver.h"

namespace abacus::sim {

// Accounts between which several clients move amounts in transactions, all at once, while others
// take snapshots. The total must be the same in each, and none may ever change.
class Bank {
 public:
  Bank(World& world, Counts& counts) : world_(world), counts_(counts) {}

  Task<Status> open(Client& client);
  // A few transfers and snapshots. It stops at the first failure, which faults may explain.
  Task<> work(Client& client);
  // EBADMSG if anything has been wrong, now or before.
  Task<Status> audit(Client& client);

 private:
  using Balances = std::vector<uint64_t>;

  Task<Result<Balances>> read(Client& client, InodeId directory);
  Task<Status> transfer(Client& client);
  Task<Status> snapshot(Client& client);
  Task<Status> verify(Client& client, std::string snapshot);

  World& world_;
  Counts& counts_;
  InodeId directory_{};
  uint64_t lastSnapshot_ = 0;
  std::map<std::string, Balances> seen_;
  std::optional<Error> problem_;
};

}  // namespace abacus::sim
