#pragma once

#include <map>
#include <memory>

#include "fs/manager/catalog/parts.h"

namespace abacus::catalog {

// Hands out each quota's room as credit, in rounds. A round starts when nobody may write beneath
// the root, so that the catalog's usage is exact and all earlier credit can be void. What is freed
// comes back with the next round, which starts whenever a request cannot be met.
class Quotas {
 public:
  explicit Quotas(const Parts& parts);

  // ESTALE in a transaction that has ended.
  Result<Standing> standingOf(InodeId id, const Inode& record);
  // The roots of the quotas that apply in the directory, the nearest first.
  std::vector<InodeId> above(InodeId directory) const;
  // The catalog's, with the files that have no name but are still open.
  Result<Amount> usedOf(InodeId root) const;

  // The caller must have quiesced the root.
  void startRound(InodeId root, const Amount& used);
  // Quiesces it, and starts one.
  Task<Status> settle(InodeId root);
  // For what the manager itself adds. It takes all or nothing, and with EDQUOT sets `tight` to the
  // quotas that might have room once they are settled.
  Status take(const std::map<InodeId, Amount>& growth, std::vector<InodeId>& tight);
  // EDQUOT if a restricted client's commit makes files longer than its credit allows.
  Status permitCommit(SessionId session, const Commit& commit);

  Answer<GetCredit> handle(Caller caller, GetCredit request);

 private:
  struct Round {
    uint64_t number = 0;
    // False until the first round under this manager has started.
    bool started = false;
    Amount room;
    // What restricted sessions have been given and have not committed.
    std::map<SessionId, uint64_t> restrictedBytes;
    SessionId lastGivenTo{};
    Instant lastGivenAt;
    Semaphore turn;
  };

  std::shared_ptr<Round> roundOf(InodeId root);
  Amount limitOf(InodeId root) const;
  std::map<InodeId, Amount> openOrphans(InodeId root) const;
  bool isBeingRewritten(InodeId root) const;
  Error exceeded(InodeId root) const;

  Parts parts_;
  std::map<InodeId, std::shared_ptr<Round>> rounds_;
};

}  // namespace abacus::catalog
