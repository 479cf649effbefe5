#pragma once

#include <map>

#include "volume/node/leased_inode.h"
#include "volume/node/manager_session.h"

namespace abacus {

// The part of each quota that the manager has let this node use without asking. It is spent under
// an inode's exclusive lease, whose standing says which quotas apply.
class Credit final : private ManagerSession::Observer {
 public:
  explicit Credit(ManagerSession& session);

  // Lets the manager hear first of the files that have been closed, which may free some room.
  std::function<void()> beforeAsking = [] {};

  bool covers(const catalog::Standing& standing, const Amount& amount) const;
  void spend(const catalog::Standing& standing, const Amount& amount);
  // Asks for what covers() lacks, which may be gone again on return. EDQUOT if a quota has no room.
  // The manager may have to recall leases first, so the caller must have no Hold.
  Task<Status> ask(catalog::Standing standing, Amount amount);

  // For each exclusive lease that is granted: drops the credit of rounds that are over.
  void noteGranted(const catalog::Standing& standing);
  Status handle(const Caller& caller, const catalog::GiveCredit& request);

 private:
  struct Balance {
    uint64_t round = 0;
    Amount left;
  };

  void onSessionLost() override { balances_.clear(); }
  Amount& balanceOf(const catalog::QuotaRound& quota);
  Amount leftOf(InodeId root) const;

  ManagerSession& session_;
  std::map<InodeId, Balance> balances_;
};

}  // namespace abacus
